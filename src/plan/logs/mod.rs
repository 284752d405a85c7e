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

pub use self::formats::LoggedRequest;
use crate::sim::trace::read::{TraceReadError, TraceRow, TraceRows};

/// One parsed line. Times are in seconds since 1970.
pub enum LogEntry<'a> {
    Request(LoggedRequest<'a>),
    Row { time: u32, row: TraceRow },
}

/// Statistics from reading one file.
#[derive(Debug, Default, Serialize)]
pub struct LogReadStats {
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
pub enum LogReadError {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is {kind} file; unpack it first, as in `{tool} FILE | farthing plan -`")]
    UnsupportedArchive {
        kind: &'static str,
        tool: &'static str,
    },
    #[error(transparent)]
    Trace(TraceReadError),
    #[error("{unreadable} of {lines} lines cannot be read, starting with {first}")]
    Unreadable {
        unreadable: u64,
        lines: u64,
        first: BadLine,
    },
}

/// Passes each entry to `on_entry`. Fails if more than half of the lines are unreadable.
pub fn read<E: From<LogReadError>>(
    input: impl Read,
    on_entry: impl FnMut(LogEntry) -> Result<(), E>,
) -> Result<LogReadStats, E> {
    let text = decode::text(input)?;
    let mut stats = if TraceRows::new(text.prefix.as_slice()).is_ok() {
        read_rows(text.lines, on_entry)?
    } else {
        read_lines(text.lines, on_entry)?
    };
    let (unreadable, lines) = (stats.unreadable, stats.lines);
    match stats.first_unreadable.take_if(|_| unreadable * 2 > lines) {
        Some(first) => Err(LogReadError::Unreadable {
            unreadable,
            lines,
            first,
        }
        .into()),
        None => Ok(stats),
    }
}

fn read_lines<E: From<LogReadError>>(
    mut input: impl BufRead,
    mut on_entry: impl FnMut(LogEntry) -> Result<(), E>,
) -> Result<LogReadStats, E> {
    let (mut stats, mut bytes, mut number) = (LogReadStats::default(), Vec::new(), 0);
    while !stats.should_give_up() {
        number += u64::from(bytes.last().is_none_or(|&end| end == b'\n'));
        bytes.clear();
        let mut line = input.by_ref().take(MAX_LINE_LEN);
        match line.read_until(b'\n', &mut bytes) {
            Ok(0) => break,
            Ok(_) => {}
            Err(error) => return Ok(stats.handle_read_error(error)?),
        }
        // The strict check is several times faster, and almost always passes.
        let text =
            str::from_utf8(&bytes).map_or_else(|_| String::from_utf8_lossy(&bytes), Cow::from);
        let line = formats::strip_wrapping(&text);
        if line.is_empty() || line.starts_with('#') {
            continue;
        }
        stats.lines += 1;
        match formats::parse(&line) {
            Ok((format, request)) => {
                stats.format.get_or_insert(format);
                match request {
                    Some(request) => on_entry(LogEntry::Request(request))?,
                    None => stats.not_fetched += 1,
                }
            }
            Err(reason) => stats.reject(number, reason, &line),
        }
    }
    Ok(stats)
}

fn read_rows<E: From<LogReadError>>(
    input: impl Read,
    mut on_entry: impl FnMut(LogEntry) -> Result<(), E>,
) -> Result<LogReadStats, E> {
    let mut stats = LogReadStats {
        format: Some("trace"),
        ..LogReadStats::default()
    };
    let mut rows = TraceRows::new(input).map_err(LogReadError::Trace)?;
    while let Some(row) = rows.next().filter(|_| !stats.should_give_up()) {
        match row {
            Ok(row) => match formats::seconds(row.time) {
                Ok(time) => on_entry(LogEntry::Row { time, row })?,
                Err(reason) => stats.reject(rows.line(), reason, &row.time.to_string()),
            },
            Err(TraceReadError::Value {
                line,
                column,
                value,
                expected,
            }) => {
                stats.reject(line, format_args!("`{column}` is not {expected}"), &value);
            }
            Err(TraceReadError::TooManyFields { line }) => {
                stats.reject(line, "it has more fields than the header", "")
            }
            Err(TraceReadError::Io(error)) => return Ok(stats.handle_read_error(error)?),
            Err(error) => return Err(LogReadError::Trace(error).into()),
        }
        stats.lines += 1;
    }
    Ok(stats)
}

impl LogReadStats {
    fn reject(&mut self, line: u64, reason: impl ToString, text: &str) {
        self.unreadable += 1;
        self.first_unreadable.get_or_insert_with(|| BadLine {
            line,
            reason: reason.to_string(),
            text: text.chars().take(160).collect(),
        });
    }

    /// Whether to stop early, so that a large file that is not a log is not read to its end.
    fn should_give_up(&self) -> bool {
        self.unreadable == self.lines && self.lines >= 100_000
    }

    /// Accepts a truncated file if any lines were read: a log that was copied while it was being
    /// compressed is still useful.
    fn handle_read_error(mut self, error: io::Error) -> Result<Self, LogReadError> {
        self.cut_short = error.kind() == io::ErrorKind::UnexpectedEof && self.lines > 0;
        if self.cut_short {
            Ok(self)
        } else {
            Err(error.into())
        }
    }
}

const MAX_LINE_LEN: u64 = 1 << 20;
