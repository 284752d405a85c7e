//! Finds and edits the strings at given key paths in a stream of JSON.
//!
//! A value is located by the path of keys that leads to it; arrays add nothing to the path.
//! Matching whole paths stops a package's author from getting a link signed by putting it in
//! another field.

use super::MAX_TOKEN_LEN;
use super::site::IndexSite;
use crate::presets::digest::ContentDigest;
use crate::presets::pattern::PathPattern;
use crate::presets::preset::JsonField;

pub struct JsonScanner {
    fields: Vec<(PathPattern, JsonField)>,
    /// The objects and arrays that are open, down to `MAX_DEPTH`.
    levels: Vec<JsonLevel>,
    depth: usize,
    string: Option<StringKind>,
    is_escaped: bool,
    /// The start of a string that is a key or one of the fields.
    pub buffer: Vec<u8>,
}

/// An object or an array, with what it has said of a file so far, in any order.
#[derive(Default)]
struct JsonLevel {
    is_object: bool,
    /// The current member's key, once that has been read.
    key: Option<String>,
    link: Option<String>,
    digest: Option<ContentDigest>,
    metadata_digest: Option<ContentDigest>,
}

#[derive(Clone, Copy)]
enum StringKind {
    Key,
    Value(JsonField),
    Other,
}

impl JsonScanner {
    pub fn new(fields: Vec<(PathPattern, JsonField)>) -> Self {
        Self {
            fields,
            levels: Vec::new(),
            depth: 0,
            string: None,
            is_escaped: false,
            buffer: Vec::new(),
        }
    }

    pub fn scan(&mut self, input: &[u8], output: &mut Vec<u8>, site: &mut IndexSite) {
        for &byte in input {
            let ends_string = self.string.is_some() && byte == b'"' && !self.is_escaped;
            match self.string {
                Some(_) => self.is_escaped = byte == b'\\' && !self.is_escaped,
                None => self.follow_structure(byte, site),
            }
            match self.string {
                None | Some(StringKind::Other) => output.push(byte),
                Some(_) => self.buffer.push(byte),
            }
            if ends_string {
                self.end_string(site);
                self.string = None;
                output.append(&mut self.buffer);
            } else if self.buffer.len() > MAX_TOKEN_LEN {
                self.string = Some(StringKind::Other);
                output.append(&mut self.buffer);
            }
        }
    }

    fn follow_structure(&mut self, byte: u8, site: &mut IndexSite) {
        match byte {
            b'{' | b'[' => {
                self.depth += 1;
                if self.depth <= MAX_DEPTH {
                    self.levels.push(JsonLevel {
                        is_object: byte == b'{',
                        ..JsonLevel::default()
                    });
                }
            }
            b'}' | b']' => {
                if self.depth <= MAX_DEPTH {
                    self.close_level(site);
                }
                self.depth = self.depth.saturating_sub(1);
            }
            b',' if self.depth <= MAX_DEPTH => {
                self.levels.last_mut().and_then(|level| level.key.take());
            }
            b'"' => self.string = Some(self.next_string()),
            _ => {}
        }
    }

    fn close_level(&mut self, site: &mut IndexSite) {
        match (self.levels.pop(), self.levels.last_mut()) {
            (
                Some(JsonLevel {
                    link: Some(link),
                    digest,
                    metadata_digest,
                    ..
                }),
                _,
            ) => {
                site.add_file(&link, digest, metadata_digest);
            }
            // It may be an object of digests, such as `hashes`, beside the link.
            (Some(inner), Some(outer)) => {
                outer.digest = outer.digest.take().max(inner.digest);
                outer.metadata_digest = outer.metadata_digest.take().max(inner.metadata_digest);
            }
            _ => {}
        }
    }

    fn next_string(&self) -> StringKind {
        let level = self.levels.last();
        let key = match level.filter(|it| it.is_object && self.depth <= MAX_DEPTH) {
            Some(JsonLevel { key: Some(key), .. }) => key,
            Some(_) => return StringKind::Key,
            None => return StringKind::Other,
        };
        let mut candidates = (self.fields.iter()).filter(|(place, _)| place.may_end_with(key));
        let found = candidates.find(|(place, _)| place.matches(&self.key_path()));
        found.map_or(StringKind::Other, |&(_, field)| StringKind::Value(field))
    }

    fn key_path(&self) -> String {
        let objects = self.levels.iter().filter(|level| level.is_object);
        let keys = objects.map(|it| it.key.as_deref().unwrap_or_default().replace('/', "%2F"));
        keys.flat_map(|key| ["/".to_owned(), key]).collect()
    }

    fn end_string(&mut self, site: &IndexSite) {
        let (Some(kind), Some(level)) = (self.string, self.levels.last_mut()) else {
            return;
        };
        let text = || serde_json::from_slice::<String>(&self.buffer).unwrap_or_default();
        let digest = || ContentDigest::from_field(level.key.as_deref()?, &text());
        match kind {
            StringKind::Other => {}
            StringKind::Key => level.key = Some(text()),
            StringKind::Value(JsonField::Null) => self.buffer = b"null".into(),
            StringKind::Value(JsonField::Digest) => {
                level.digest = digest().max(level.digest.take())
            }
            StringKind::Value(JsonField::MetadataDigest) => level.metadata_digest = digest(),
            StringKind::Value(JsonField::Link) => {
                let old = text();
                let new = site.rewrite(&old, false);
                if let Some(new) = &new {
                    self.buffer = serde_json::Value::from(new.as_str()).to_string().into();
                }
                level.link = Some(new.unwrap_or(old));
            }
        }
    }
}

/// No field is nested deeper than this.
const MAX_DEPTH: usize = 8;
