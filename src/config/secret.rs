//! Secrets: given in the config, in a file or in the environment, and never printed.

use std::fmt::{self, Display};

use super::error::UnlocatedError;
use super::table::TomlTable;
use super::text;

/// Text that must not reach a log.
#[derive(Clone, PartialEq)]
pub struct Secret(String);

impl Secret {
    pub fn new(text: impl Into<String>) -> Self {
        Self(text.into())
    }

    pub fn expose(&self) -> &str {
        &self.0
    }

    /// Compares digests, so that timing reveals nothing about the secret.
    pub fn matches(&self, offered: &[u8]) -> bool {
        let digest = |bytes| ring::digest::digest(&ring::digest::SHA256, bytes);
        digest(self.0.as_bytes()).as_ref() == digest(offered).as_ref()
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}

pub(super) fn required<T, E: Display>(
    table: &mut TomlTable,
    key: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<T, UnlocatedError> {
    match read(table, key, &parse)? {
        Some(secret) => Ok(secret),
        None => table.required(key, parse),
    }
}

/// Reads whichever of `key`, `key_file` and `key_env` is given. The errors of `parse` must not
/// quote the secret.
pub(super) fn read<T, E: Display>(
    table: &mut TomlTable,
    key: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<T>, UnlocatedError> {
    let parse = |text: &str| match text {
        "" => Err("it is empty; give it a value".to_owned()),
        _ if text.contains(char::is_control) => {
            Err("it has a line break or a control character; keep it to one line".to_owned())
        }
        _ => parse(text).map_err(|problem| problem.to_string()),
    };
    let (file_key, env_key) = (format!("{key}_file"), format!("{key}_env"));
    let keys = [key, &file_key, &env_key];
    let mut given = keys.into_iter().filter(|key| table.has(key));
    if let (Some(first), Some(second)) = (given.next(), given.next()) {
        return Err(table.error(second, format!("`{first}` is given too; keep one")));
    }
    let path = table.path();
    let inline = table.value(key, parse)?;
    let from_file = table.value(&file_key, |name| {
        let path = path(name)?;
        let contents = text::read(&path)
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        parse(text::normalise(&contents).trim_end_matches('\n'))
    })?;
    let from_env = table.value(&env_key, |name| match std::env::var(name) {
        Ok(text) => parse(&text),
        Err(_) => Err(format!("variable `{name}` is unset or not UTF-8; set it")),
    })?;
    Ok(inline.or(from_file).or(from_env))
}
