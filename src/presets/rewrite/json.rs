//! Finds and edits the strings at given key paths in a stream of JSON.
//!
//! A value is located by the path of keys that leads to it; arrays add nothing to the path.
//! Matching whole paths stops a package's author from getting a link signed by putting it in
//! another field.

use super::MAX_TOKEN_LEN;
use crate::presets::pattern;
use crate::presets::rule::JsonEdit;

pub struct JsonScanner {
    edits: &'static [(&'static str, JsonEdit)],
    /// The objects and arrays that are open, down to `MAX_DEPTH`.
    levels: Vec<Level>,
    depth: usize,
    string: Option<StringKind>,
    is_escaped: bool,
    /// The start of a string that is a key or may be edited.
    pub buffer: Vec<u8>,
}

enum Level {
    Array,
    /// With the current member's key, once that has been read.
    Object(Option<String>),
}

#[derive(Clone, Copy)]
enum StringKind {
    Key,
    Value(JsonEdit),
    Other,
}

impl JsonScanner {
    pub fn new(edits: &'static [(&'static str, JsonEdit)]) -> Self {
        Self {
            edits,
            levels: Vec::new(),
            depth: 0,
            string: None,
            is_escaped: false,
            buffer: Vec::new(),
        }
    }

    pub fn scan(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
        rewrite_url: impl Fn(&str, JsonEdit) -> Option<String>,
    ) {
        for &byte in input {
            let ends_string = self.string.is_some() && byte == b'"' && !self.is_escaped;
            match self.string {
                Some(_) => self.is_escaped = byte == b'\\' && !self.is_escaped,
                None => self.follow_structure(byte),
            }
            match self.string {
                None | Some(StringKind::Other) => output.push(byte),
                Some(_) => self.buffer.push(byte),
            }
            if ends_string {
                self.end_string(&rewrite_url);
                self.string = None;
                output.append(&mut self.buffer);
            } else if self.buffer.len() > MAX_TOKEN_LEN {
                self.string = Some(StringKind::Other);
                output.append(&mut self.buffer);
            }
        }
    }

    fn follow_structure(&mut self, byte: u8) {
        match byte {
            b'{' | b'[' => {
                self.depth += 1;
                if self.depth <= MAX_DEPTH {
                    self.levels.push(match byte {
                        b'{' => Level::Object(None),
                        _ => Level::Array,
                    });
                }
            }
            b'}' | b']' => {
                self.depth = self.depth.saturating_sub(1);
                self.levels.truncate(self.depth);
            }
            b',' => self.set_key(None),
            b'"' => self.string = Some(self.next_string()),
            _ => {}
        }
    }

    fn next_string(&self) -> StringKind {
        let key = match self.levels.last().filter(|_| self.depth <= MAX_DEPTH) {
            Some(Level::Object(None)) => return StringKind::Key,
            Some(Level::Object(Some(key))) => key,
            _ => return StringKind::Other,
        };
        let mut candidates = (self.edits.iter()).filter(|(place, _)| place.ends_with(key));
        let found = candidates.find(|(place, _)| pattern::matches(place, &self.key_path()));
        found.map_or(StringKind::Other, |&(_, edit)| StringKind::Value(edit))
    }

    fn key_path(&self) -> String {
        let keys = self.levels.iter().filter_map(|level| match level {
            Level::Object(key) => Some(key.as_deref().unwrap_or_default().replace('/', "%2F")),
            Level::Array => None,
        });
        keys.flat_map(|key| ["/".to_owned(), key]).collect()
    }

    fn end_string(&mut self, rewrite_url: impl Fn(&str, JsonEdit) -> Option<String>) {
        let text = || serde_json::from_slice::<String>(&self.buffer).ok();
        match self.string {
            Some(StringKind::Key) => self.set_key(Some(text().unwrap_or_default())),
            Some(StringKind::Value(JsonEdit::Null)) => self.buffer = b"null".into(),
            Some(StringKind::Value(edit)) => {
                if let Some(new) = text().and_then(|old| rewrite_url(&old, edit)) {
                    self.buffer = serde_json::Value::from(new).to_string().into();
                }
            }
            _ => {}
        }
    }

    fn set_key(&mut self, new: Option<String>) {
        if let Some(Level::Object(key)) = self.levels.last_mut().filter(|_| self.depth <= MAX_DEPTH)
        {
            *key = new;
        }
    }
}

/// No edited value is nested deeper than this.
const MAX_DEPTH: usize = 4;
