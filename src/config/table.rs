//! Reads a TOML table key by key, keeping each value's position for error messages.
//!
//! Invariant: no key is ignored. A key that no reader asked for is an error. It is reported before
//! any other error, since a misspelt key is the likely cause of the rest.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt::Display;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use serde::de::IntoDeserializer;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::error::{UnlocatedError, nearest, suggest};

/// One table of the file. A table that is absent reads as an empty one.
pub(super) struct TomlTable<'a> {
    entries: Option<&'a DeTable<'a>>,
    /// The dotted name, ending in a dot unless it is the top level.
    prefix: String,
    offset: Option<usize>,
    context: &'a ParseContext,
}

/// The state of one pass over a file: its folder, and the known and unknown keys.
pub(super) struct ParseContext {
    folder: PathBuf,
    /// The dotted name and expected kind of every key that a reader asked for.
    pub known: RefCell<BTreeMap<String, KeyKind>>,
    unknown: RefCell<Vec<UnknownKey>>,
}

/// What a key may hold.
#[derive(Clone, Debug, PartialEq)]
pub(super) enum KeyKind {
    Value,
    Required,
    Flag,
    Choice(Vec<String>),
    List,
    Table,
    Tables,
    /// A table with user-defined keys.
    Map,
}

struct UnknownKey {
    offset: usize,
    prefix: String,
    key: String,
}

type TomlValue<'a> = Spanned<DeValue<'a>>;

impl ParseContext {
    pub fn new(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            known: RefCell::default(),
            unknown: RefCell::default(),
        }
    }

    /// Runs `read` on the top level of `document`, which may hold only `keys`.
    pub fn read<'a, T>(
        &'a self,
        document: &'a DeTable<'a>,
        keys: &[&str],
        read: impl FnOnce(&mut TomlTable<'a>) -> Result<T, UnlocatedError>,
    ) -> Result<T, UnlocatedError> {
        let mut root = TomlTable {
            entries: Some(document),
            prefix: String::new(),
            offset: None,
            context: self,
        };
        let keys = keys.iter().map(|&key| (key.to_owned(), KeyKind::Table));
        self.known.borrow_mut().extend(keys);
        root.record_unknown_keys();
        let outcome = read(&mut root);
        match self.unknown.borrow().iter().min_by_key(|key| key.offset) {
            Some(unknown) => Err(self.unknown_key_error(unknown)),
            None => outcome,
        }
    }

    fn unknown_key_error(&self, unknown: &UnknownKey) -> UnlocatedError {
        let UnknownKey { prefix, key, .. } = unknown;
        let known = self.known.borrow();
        let siblings: Vec<&str> = known
            .keys()
            .filter_map(|name| name.strip_prefix(prefix))
            .filter(|name| !name.contains('.'))
            .collect();
        let elsewhere = known
            .keys()
            .map(|name| name.rsplit_once('.').unwrap_or(("", name)))
            .find(|(_, name)| name == key);
        let remedy = match elsewhere.filter(|_| nearest(key, &siblings).is_none()) {
            Some(("", _)) => "it belongs at the top of the file, above every table".to_owned(),
            Some((table, _)) => format!("it belongs in the `{table}` table"),
            None => suggest(key, &siblings),
        };
        UnlocatedError {
            offset: Some(unknown.offset),
            key: format!("{prefix}{key}"),
            problem: format!("unknown key; {remedy}"),
        }
    }
}

impl<'a> TomlTable<'a> {
    /// A single value. `parse` gets a string's contents, or a number or date as it was written.
    pub fn value<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<T>, UnlocatedError> {
        let value = self.get(key, KeyKind::Value);
        value.map(|v| self.scalar(key, v, &parse)).transpose()
    }

    pub fn required<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<T, UnlocatedError> {
        let value = self.value(key, parse)?;
        self.record_key(key, KeyKind::Required);
        value.ok_or_else(
            || match self.keys().find(|name| nearest(name, &[key]).is_some()) {
                Some(typo) => self.error(typo, format!("unknown key; did you mean `{key}`?")),
                None => self.error(key, "this key is required; add it to the table"),
            },
        )
    }

    /// A list of values. A single value stands for a list of one.
    pub fn list<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<Option<Vec<T>>, UnlocatedError> {
        let value = self.get(key, KeyKind::List);
        let parse = |item| self.scalar(key, item, &parse);
        value
            .map(|list| items(list).iter().map(parse).collect())
            .transpose()
    }

    pub fn flag(&mut self, key: &str) -> Result<Option<bool>, UnlocatedError> {
        let flag = self.choice(key, &[("true", true), ("false", false)]);
        self.record_key(key, KeyKind::Flag);
        flag
    }

    /// One of a fixed set of words, ignoring case.
    pub fn choice<T: Clone>(
        &mut self,
        key: &str,
        words: &[(&str, T)],
    ) -> Result<Option<T>, UnlocatedError> {
        let names: Vec<&str> = words.iter().map(|word| word.0).collect();
        let choice = self.value(key, |text| {
            let found = words.iter().find(|w| w.0.eq_ignore_ascii_case(text.trim()));
            let found = found.map(|(_, value)| value.clone());
            found.ok_or_else(|| format!("`{text}` is not known; {}", suggest(text, &names)))
        });
        let names = names.into_iter().map(str::to_owned).collect();
        self.record_key(key, KeyKind::Choice(names));
        choice
    }

    /// A parser for paths, which resolves a relative path against the config file's folder.
    pub fn path(&self) -> impl Fn(&str) -> Result<PathBuf, &'static str> + use<'a> {
        let folder = &self.context.folder;
        move |text| match text {
            "" => Err("the path is empty; name one, or leave the key out"),
            _ if text.starts_with("~/") => Err("`~` is not expanded here; write the full path"),
            _ => Ok(folder.join(text)),
        }
    }

    pub fn table<T>(
        &mut self,
        key: &str,
        read: impl FnOnce(&mut TomlTable<'a>) -> Result<T, UnlocatedError>,
    ) -> Result<T, UnlocatedError> {
        let value = self.get(key, KeyKind::Table);
        self.descend(key, value, read)
    }

    /// A table with user-defined keys. `read` is called with the table and each key in turn.
    pub fn map<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut TomlTable<'a>, &str) -> Result<T, UnlocatedError>,
    ) -> Result<Vec<T>, UnlocatedError> {
        let value = self.get(key, KeyKind::Map);
        self.descend(key, value, |table| {
            table.keys().map(|key| read(table, key)).collect()
        })
    }

    /// Each table of `[[key]]`, or of a list of inline tables.
    pub fn tables<T>(
        &mut self,
        key: &str,
        mut read: impl FnMut(&mut TomlTable<'a>) -> Result<T, UnlocatedError>,
    ) -> Result<Vec<T>, UnlocatedError> {
        let tables = self
            .get(key, KeyKind::Tables)
            .map(items)
            .unwrap_or_default();
        let read = |table| self.descend(key, Some(table), &mut read);
        tables.iter().map(read).collect()
    }

    pub fn has(&self, key: &str) -> bool {
        self.peek(key).is_some()
    }

    pub fn keys(&self) -> impl Iterator<Item = &'a str> + use<'a> {
        let entries = self.entries.into_iter().flatten();
        entries.map(|(key, _)| key.get_ref().as_ref())
    }

    /// An error about a key, which may be dotted. It points at the table if the key is absent.
    pub fn error(&self, key: &str, problem: impl Display) -> UnlocatedError {
        let mut offset = self.offset;
        let mut entries = self.entries;
        for value in key.split('.').map_while(|part| {
            let value = entries?.get(part)?;
            entries = value.get_ref().as_table();
            Some(value)
        }) {
            offset = Some(value.span().start);
        }
        UnlocatedError {
            offset,
            key: format!("{}{key}", self.prefix),
            problem: problem.to_string(),
        }
    }

    fn descend<T>(
        &self,
        key: &str,
        value: Option<&'a TomlValue<'a>>,
        read: impl FnOnce(&mut TomlTable<'a>) -> Result<T, UnlocatedError>,
    ) -> Result<T, UnlocatedError> {
        let name = format!("{}{key}", self.prefix);
        let entries = match value.map(Spanned::get_ref) {
            None => None,
            Some(DeValue::Table(entries)) => Some(entries),
            Some(_) => {
                let problem = format!("this must be a table; put its keys under [{name}]");
                return Err(self.error(key, problem));
            }
        };
        let mut table = TomlTable {
            entries,
            prefix: name + ".",
            offset: value.map(|value| value.span().start).or(self.offset),
            context: self.context,
        };
        let result = read(&mut table)?;
        table.record_unknown_keys();
        Ok(result)
    }

    fn scalar<T, E: Display>(
        &self,
        key: &str,
        value: &TomlValue<'a>,
        parse: impl Fn(&str) -> Result<T, E>,
    ) -> Result<T, UnlocatedError> {
        text_of(value)
            .map_err(str::to_owned)
            .and_then(|text| parse(&text).map_err(|problem| problem.to_string()))
            .map_err(|problem| UnlocatedError {
                offset: Some(value.span().start),
                ..self.error(key, problem)
            })
    }

    fn get(&mut self, key: &str, shape: KeyKind) -> Option<&'a TomlValue<'a>> {
        self.record_key(key, shape);
        self.peek(key)
    }

    fn record_key(&self, key: &str, shape: KeyKind) {
        let name = format!("{}{key}", self.prefix);
        self.context.known.borrow_mut().insert(name, shape);
    }

    fn peek(&self, key: &str) -> Option<&'a TomlValue<'a>> {
        self.entries?.get(key)
    }

    fn record_unknown_keys(&self) {
        let known = self.context.known.borrow();
        for (key, _) in self.entries.into_iter().flatten() {
            if !known.contains_key(&format!("{}{}", self.prefix, key.get_ref())) {
                self.context.unknown.borrow_mut().push(UnknownKey {
                    offset: key.span().start,
                    prefix: self.prefix.clone(),
                    key: key.get_ref().to_string(),
                });
            }
        }
    }
}

fn items<'a>(value: &'a TomlValue<'a>) -> &'a [TomlValue<'a>] {
    match value.get_ref() {
        DeValue::Array(items) => items,
        _ => std::slice::from_ref(value),
    }
}

fn text_of(value: &TomlValue<'_>) -> Result<String, &'static str> {
    match value.get_ref() {
        DeValue::String(text) if text.contains(char::REPLACEMENT_CHARACTER) => {
            Err("this value is not UTF-8 text; save the file as UTF-8")
        }
        DeValue::String(text) => Ok(text.to_string()),
        DeValue::Integer(_) => i128::deserialize(value.clone().into_deserializer())
            .map(|number| number.to_string())
            .map_err(|_| "this number is too large"),
        DeValue::Float(number) => Ok(number.as_str().to_owned()),
        DeValue::Boolean(flag) => Ok(flag.to_string()),
        DeValue::Datetime(time) => Ok(time.to_string()),
        DeValue::Array(_) => Err("this takes one value, not a list; remove the brackets"),
        DeValue::Table(_) => Err("this takes a value, not a table; write `key = value`"),
    }
}
