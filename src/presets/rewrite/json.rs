//! Finds and edits the strings at given key paths in a stream of JSON.
//!
//! A value is located by the path of keys that leads to it; arrays add nothing to the path.
//! Matching whole paths stops a package's author from getting a link signed by putting it in
//! another field.

use super::LONGEST_TOKEN;
use crate::presets::pattern;
use crate::presets::rule::Edit;

pub struct Json {
    edits: &'static [(&'static str, Edit)],
    /// The objects and arrays that are open, down to `MAX_DEPTH`.
    levels: Vec<Level>,
    depth: usize,
    string: Option<Reading>,
    is_escaped: bool,
    /// The start of a string that is a key or may be edited.
    pub held: Vec<u8>,
}

enum Level {
    Array,
    /// With the current member's key, once that has been read.
    Object(Option<String>),
}

#[derive(Clone, Copy)]
enum Reading {
    Key,
    Value(Edit),
    Other,
}

impl Json {
    pub fn new(edits: &'static [(&'static str, Edit)]) -> Self {
        Self {
            edits,
            levels: Vec::new(),
            depth: 0,
            string: None,
            is_escaped: false,
            held: Vec::new(),
        }
    }

    pub fn scan(
        &mut self,
        input: &[u8],
        output: &mut Vec<u8>,
        relink: impl Fn(&str, Edit) -> Option<String>,
    ) {
        for &byte in input {
            let ends_string = self.string.is_some() && byte == b'"' && !self.is_escaped;
            match self.string {
                Some(_) => self.is_escaped = byte == b'\\' && !self.is_escaped,
                None => self.follow_structure(byte),
            }
            match self.string {
                None | Some(Reading::Other) => output.push(byte),
                Some(_) => self.held.push(byte),
            }
            if ends_string {
                self.end_string(&relink);
                self.string = None;
                output.append(&mut self.held);
            } else if self.held.len() > LONGEST_TOKEN {
                self.string = Some(Reading::Other);
                output.append(&mut self.held);
            }
        }
    }

    fn follow_structure(&mut self, byte: u8) {
        match byte {
            b'{' | b'[' => {
                self.depth += 1;
                if self.depth <= DEEPEST {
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

    fn next_string(&self) -> Reading {
        let key = match self.levels.last().filter(|_| self.depth <= DEEPEST) {
            Some(Level::Object(None)) => return Reading::Key,
            Some(Level::Object(Some(key))) => key,
            _ => return Reading::Other,
        };
        let mut candidates = (self.edits.iter()).filter(|(place, _)| place.ends_with(key));
        let found = candidates.find(|(place, _)| pattern::matches(place, &self.place()));
        found.map_or(Reading::Other, |&(_, edit)| Reading::Value(edit))
    }

    fn place(&self) -> String {
        let keys = self.levels.iter().filter_map(|level| match level {
            Level::Object(key) => Some(key.as_deref().unwrap_or_default().replace('/', "%2F")),
            Level::Array => None,
        });
        keys.flat_map(|key| ["/".to_owned(), key]).collect()
    }

    fn end_string(&mut self, relink: impl Fn(&str, Edit) -> Option<String>) {
        let text = || serde_json::from_slice::<String>(&self.held).ok();
        match self.string {
            Some(Reading::Key) => self.set_key(Some(text().unwrap_or_default())),
            Some(Reading::Value(Edit::Null)) => self.held = b"null".into(),
            Some(Reading::Value(edit)) => {
                if let Some(new) = text().and_then(|old| relink(&old, edit)) {
                    self.held = serde_json::Value::from(new).to_string().into();
                }
            }
            _ => {}
        }
    }

    fn set_key(&mut self, new: Option<String>) {
        if let Some(Level::Object(key)) = self.levels.last_mut().filter(|_| self.depth <= DEEPEST) {
            *key = new;
        }
    }
}

/// No edited value is nested deeper than this.
const DEEPEST: usize = 4;
