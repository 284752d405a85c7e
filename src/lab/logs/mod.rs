//! Reads access logs and traces in any supported format and text encoding.
//!
//! Invariant: each line that is not blank or a comment is either passed to the caller or counted as
//! skipped, and memory use does not grow with the length of a line or a file.

mod decode;
mod formats;
#[cfg(test)]
mod tests;

use std::borrow::Cow;
use std::io::{self, BufRead, Read};

use serde::Serialize;

pub use self::formats::Request;
use super::trace::read::{ReadError, Row, Rows};

/// One parsed line. Times are in seconds since 1970.
pub enum Entry<'a> {
    Request(Request<'a>),
    Row { time: u32, row: Row },
}

/// Statistics from reading one file.
#[derive(Debug, Default, Serialize)]
pub struct Reading {
    /// The format of the first readable line.
    pub format: Option<&'static str>,
    pub lines: u64,
    /// Lines about requests that no origin saw, such as those that a proxy refused.
    pub not_fetched: u64,
    pub unreadable: u64,
    pub first_unreadable: Option<BadLine>,
    /// Whether a compressed file was truncated.
    pub cut_short: bool,
}

#[derive(Debug, Serialize, thiserror::Error)]
#[error("line {line}: {reason}{}{text}", if .text.is_empty() { "" } else { ": " })]
pub struct BadLine {
    pub line: u64,
    pub reason: String,
    /// The start of the line.
    pub text: String,
}

#[derive(Debug, thiserror::Error)]
pub enum LogError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is {kind} file; unpack it first, as in `{tool} FILE | farthing plan -`")]
    Packed {
        kind: &'static str,
        tool: &'static str,
    },
    #[error(transparent)]
    Trace(ReadError),
    #[error("{unreadable} of {lines} lines cannot be read, starting with {first}")]
    Unreadable {
        unreadable: u64,
        lines: u64,
        first: BadLine,
    },
}

/// Passes each entry to `on_entry`. Fails if more than half of the lines are unreadable.
pub fn read<E: From<LogError>>(
    input: impl Read,
    take: impl FnMut(Entry) -> Result<(), E>,
) -> Result<Reading, E> {
    let text = decode::text(input)?;
    let mut reading = if Rows::new(text.start.as_slice()).is_ok() {
        read_rows(text.lines, take)?
    } else {
        read_lines(text.lines, take)?
    };
    let (unreadable, lines) = (reading.unreadable, reading.lines);
    match reading.first_unreadable.take_if(|_| unreadable * 2 > lines) {
        Some(first) => Err(LogError::Unreadable {
            unreadable,
            lines,
            first,
        }
        .into()),
        None => Ok(reading),
    }
}

fn read_lines<E: From<LogError>>(
    mut input: impl BufRead,
    mut take: impl FnMut(Entry) -> Result<(), E>,
) -> Result<Reading, E> {
    let (mut reading, mut bytes, mut number) = (Reading::default(), Vec::new(), 0);
    while !reading.is_hopeless() {
        number += u64::from(bytes.last().is_none_or(|&end| end == b'\n'));
        bytes.clear();
        let mut line = input.by_ref().take(LONGEST_LINE);
        match line.read_until(b'\n', &mut bytes) {
            Ok(0) => break,
            Ok(_) => {}
            Err(error) => return Ok(reading.stopped_by(error)?),
        }
        // The strict check is several times faster, and almost always passes.
        let text =
            str::from_utf8(&bytes).map_or_else(|_| String::from_utf8_lossy(&bytes), Cow::from);
        let line = formats::unwrap(&text);
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        reading.lines += 1;
        match formats::parse(&line) {
            Ok((format, request)) => {
                reading.format.get_or_insert(format);
                match request {
                    Some(request) => take(Entry::Request(request))?,
                    None => reading.not_fetched += 1,
                }
            }
            Err(reason) => reading.reject(number, reason, &line),
        }
    }
    Ok(reading)
}

fn read_rows<E: From<LogError>>(
    input: impl Read,
    mut take: impl FnMut(Entry) -> Result<(), E>,
) -> Result<Reading, E> {
    let mut reading = Reading {
        format: Some("trace"),
        ..Reading::default()
    };
    let mut rows = Rows::new(input).map_err(LogError::Trace)?;
    while let Some(row) = rows.next().filter(|_| !reading.is_hopeless()) {
        match row {
            Ok(row) => match formats::seconds(row.time) {
                Ok(time) => take(Entry::Row { time, row })?,
                Err(reason) => reading.reject(rows.line(), reason, &row.time.to_string()),
            },
            Err(ReadError::Value {
                line,
                column,
                value,
                expected,
            }) => {
                reading.reject(line, format_args!("`{column}` is not {expected}"), &value);
            }
            Err(ReadError::Wide { line }) => {
                reading.reject(line, "it has more fields than the header", "")
            }
            Err(ReadError::Io(error)) => return Ok(reading.stopped_by(error)?),
            Err(error) => return Err(LogError::Trace(error).into()),
        }
        reading.lines += 1;
    }
    Ok(reading)
}

impl Reading {
    fn reject(&mut self, line: u64, reason: impl ToString, text: &str) {
        self.unreadable += 1;
        self.first_unreadable.get_or_insert_with(|| BadLine {
            line,
            reason: reason.to_string(),
            text: text.chars().take(160).collect(),
        });
    }

    /// Whether to stop early, so that a large file that is not a log is not read to its end.
    fn is_hopeless(&self) -> bool {
        self.unreadable == self.lines && self.lines >= 100_000
    }

    /// Accepts a truncated file if any lines were read: a log that was copied while it was being
    /// compressed is still useful.
    fn stopped_by(mut self, error: io::Error) -> Result<Self, LogError> {
        self.cut_short = error.kind() == io::ErrorKind::UnexpectedEof && self.lines > 0;
        if self.cut_short {
            Ok(self)
        } else {
            Err(error.into())
        }
    }
}

const LONGEST_LINE: u64 = 1 << 20;
