//! Config errors: what is wrong, where, and how to fix it.

use std::fmt;
use std::path::PathBuf;

/// Why a config was refused. It prints as `FILE, line N: KEY: cause; remedy`.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub struct ConfigError {
    /// The file, if the config came from one.
    pub file: Option<PathBuf>,
    /// Counted from 1.
    pub line: Option<usize>,
    /// The dotted name of the key; empty if the problem is not with a single key.
    pub key: String,
    /// The cause and the remedy.
    pub problem: String,
}

/// A problem at a byte offset, before the line and the file are known.
#[derive(Debug)]
pub(super) struct UnlocatedError {
    pub offset: Option<usize>,
    pub key: String,
    pub problem: String,
}

impl UnlocatedError {
    pub fn locate(self, text: &str) -> ConfigError {
        let line = |offset| 1 + text.bytes().take(offset).filter(|&b| b == b'\n').count();
        ConfigError {
            file: None,
            line: self.offset.map(line),
            key: self.key,
            problem: self.problem,
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (&self.file, self.line) {
            (Some(file), Some(line)) => write!(f, "{}, line {line}: ", file.display())?,
            (Some(file), None) => write!(f, "{}: ", file.display())?,
            (None, Some(line)) => write!(f, "line {line}: ")?,
            (None, None) => {}
        }
        if !self.key.is_empty() {
            write!(f, "{}: ", self.key)?;
        }
        f.write_str(&self.problem)
    }
}

/// The hint for a `word` that is not in `known`: the closest match, or else the whole list.
pub(super) fn suggest(word: &str, known: &[&str]) -> String {
    match nearest(word, known) {
        Some(name) => format!("did you mean `{name}`?"),
        None => format!("choose from `{}`", known.join("`, `")),
    }
}

/// The name that `word` is most likely a misspelling or a shortening of.
pub(super) fn nearest<'a>(word: &str, known: &[&'a str]) -> Option<&'a str> {
    let word: String = word.to_lowercase().chars().take(MAX_WORD_LEN).collect();
    let misspelt = known
        .iter()
        .map(|&name| (strsim::osa_distance(&word, &name.to_lowercase()), name))
        .filter(|&(edits, name)| edits <= name.len().max(word.len()).div_ceil(4))
        .min();
    let overlaps = |name: &&str| {
        name.len().min(word.len()) >= 3 && (name.contains(&word) || word.contains(name))
    };
    misspelt
        .map(|(_, name)| name)
        .or_else(|| known.iter().copied().find(overlaps))
}

const MAX_WORD_LEN: usize = 64;
