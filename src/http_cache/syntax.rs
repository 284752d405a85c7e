//! Parsers for the syntax that many headers share (RFC 9110 §5.6).

use std::iter;
use std::time::Duration;

use http::header::AsHeaderName;
use http::{HeaderMap, HeaderValue};

/// The members of a comma-separated header, over all its lines.
pub fn list(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(name).into_iter();
    lines.flat_map(|line| split(line.as_bytes(), b","))
}

/// The trimmed, non-empty pieces between separators that stand outside quoted strings.
pub fn split<'a>(mut text: &'a [u8], separators: &'static [u8]) -> impl Iterator<Item = &'a [u8]> {
    // An unclosed quote is treated as ordinary text. Remembering that keeps the scan linear.
    let mut quotes_close = true;
    let pieces = iter::from_fn(move || {
        if text.is_empty() {
            return None;
        }
        let mut end = 0;
        while end < text.len() && !separators.contains(&text[end]) {
            if quotes_close && text[end] == b'"' {
                let length = quoted_length(&text[end + 1..]);
                quotes_close = length.is_some();
                end += length.unwrap_or(0);
            }
            end += 1;
        }
        let piece = &text[..end];
        text = text.get(end + 1..).unwrap_or_default();
        Some(piece.trim_ascii())
    });
    pieces.filter(|piece| !piece.is_empty())
}

/// How far it is from just after an opening quote to just after the closing one.
fn quoted_length(text: &[u8]) -> Option<usize> {
    let mut at = 0;
    loop {
        match text.get(at)? {
            b'"' => return Some(at + 1),
            b'\\' => at += 2,
            _ => at += 1,
        }
    }
}

/// The value of a single-valued header. `None` if it is repeated with different values.
pub fn single(headers: &HeaderMap, name: impl AsHeaderName) -> Option<&HeaderValue> {
    let mut lines = headers.get_all(name).into_iter();
    let first = lines.next()?;
    lines.all(|line| line == first).then_some(first)
}

/// Parses a Structured Field (RFC 9651). A malformed header counts as absent.
pub fn structured<T: sfv::FieldType>(headers: &HeaderMap, name: &str) -> Option<T> {
    let lines: Vec<_> = headers
        .get_all(name)
        .iter()
        .map(HeaderValue::as_bytes)
        .collect();
    if lines.is_empty() {
        return None;
    }
    sfv::Parser::new(&lines.join(&b',')).parse().ok()
}

/// Parses digits with no sign or space. Saturates on overflow.
pub fn number(text: &[u8]) -> Option<u64> {
    if text.is_empty() {
        return None;
    }
    text.iter().try_fold(0u64, |sum, &byte| {
        let digit = char::from(byte).to_digit(10)?;
        Some(sum.saturating_mul(10).saturating_add(digit.into()))
    })
}

pub fn delta_seconds(text: &[u8]) -> Option<Duration> {
    number(text).map(|seconds| Duration::from_secs(seconds).min(MAX_DELTA_SECONDS))
}

/// RFC 9111 §1.2.2: any longer time is clamped to this value.
pub const MAX_DELTA_SECONDS: Duration = Duration::from_secs(1 << 31);
