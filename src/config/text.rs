//! Turns a file's bytes into a TOML document, whatever its encoding and line endings.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use toml::de::DeTable;

use super::error::UnlocatedError;

/// Reads UTF-8 or UTF-16. Other bytes become U+FFFD, which is harmless in a comment and is
/// refused in a value.
pub(super) fn read(path: &Path) -> io::Result<String> {
    let mut bytes = Vec::new();
    let file = File::open(path)?;
    file.take(MAX_FILE_LEN + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > MAX_FILE_LEN {
        return Err(io::Error::other("it is larger than 16 MiB"));
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    Ok(match bytes[..] {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(&bytes).into_owned(),
    })
}

/// Drops byte-order marks and ends every line with a line feed alone.
pub(super) fn normalise(text: &str) -> String {
    let text = text.trim_start_matches('\u{feff}');
    text.replace("\r\n", "\n").replace('\r', "\n")
}

pub(super) fn document(text: &str) -> Result<DeTable<'_>, UnlocatedError> {
    let document = DeTable::parse(text).map_err(|error| {
        let offset = error.span().map(|span| span.start);
        let line = offset.map_or("", |offset| line_at(text, offset));
        // The line may contain a secret, so only its key is quoted.
        let (key, value) = line.split_once('=').unwrap_or(("", line));
        let problem = match remedy(line, value.trim(), error.message()) {
            Some(remedy) => format!("{}; {remedy}", error.message()),
            None => format!("not valid TOML: {}", error.message()),
        };
        let key = key.trim().to_owned();
        UnlocatedError {
            offset,
            key,
            problem,
        }
    })?;
    Ok(document.into_inner())
}

fn line_at(text: &str, offset: usize) -> &str {
    let (before, after) = text.split_at(text.floor_char_boundary(offset));
    let start = before.rfind('\n').map_or(0, |end| end + 1);
    let end = before.len() + after.find('\n').unwrap_or(after.len());
    &text[start..end]
}

/// A hint for the usual causes of a syntax error, most of which are hard to see on screen.
fn remedy(line: &str, value: &str, message: &str) -> Option<&'static str> {
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
    let number = value.split('#').next().unwrap_or_default().trim();
    Some(if line.contains(['“', '”', '‘', '’', '„']) {
        "the line has typographic quotes; use straight ones (\")"
    } else if line.contains(['\u{a0}', '\u{202f}', '\u{200b}', '\u{feff}']) {
        "the line has a no-break space or an invisible character; type it again"
    } else if line.contains(['\0', char::REPLACEMENT_CHARACTER]) {
        "the file is not plain text; save it as UTF-8"
    } else if message.contains("duplicate") {
        "give it once; a table that may repeat has double brackets, as in [[link]]"
    } else if line.trim_start().starts_with([';', '/']) {
        "a comment starts with #"
    } else if !line.contains('=') {
        "a line is `key = value`, a [table] or a # comment"
    } else if value.contains('\\') {
        "put a value with backslashes in single quotes"
    } else if (number.split_once(',')).is_some_and(|(a, b)| is_digits(a) && is_digits(b)) {
        "write numbers with a decimal point and no commas, as in 0.09"
    } else if value.starts_with('.') {
        "a number starts with a digit, as in 0.09; text goes in double quotes"
    } else if !value.contains(['"', '\'']) {
        "put text, sizes and durations in double quotes, as in \"256MiB\""
    } else {
        return None;
    })
}

const MAX_FILE_LEN: u64 = 16 << 20;
