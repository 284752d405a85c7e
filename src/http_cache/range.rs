//! Byte ranges: `Range` and `Content-Range` (RFC 9110 §14).
//!
//! Invariant: a `Range<u64>` from here is not empty, and lies within the representation.

use std::ops::Range;

use http::header::{CONTENT_RANGE, RANGE};
use http::{HeaderMap, HeaderValue, StatusCode, response};

use super::{headers, syntax};

/// One range as a client asks for it, before the length is known.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum RangeSpec {
    /// `last` is included, and not below `first`.
    Span { first: u64, last: Option<u64> },
    /// The last N bytes.
    Suffix(u64),
}

impl RangeSpec {
    /// The ranges that a request asks for. Empty if `Range` is to be ignored: it is absent,
    /// malformed, in another unit, or too long.
    pub fn requested(request: &HeaderMap) -> Vec<Self> {
        let parse = || {
            let set = strip_unit(syntax::single(request, RANGE)?, b"bytes=")?;
            let specs = syntax::split(set, b",")
                .take(MAX_RANGES + 1)
                .map(Self::parse);
            specs
                .collect::<Option<Vec<_>>>()
                .filter(|specs| specs.len() <= MAX_RANGES)
        };
        parse().unwrap_or_default()
    }

    fn parse(text: &[u8]) -> Option<Self> {
        match split_once(text, b'-')? {
            (b"", count) => syntax::number(count).map(Self::Suffix),
            (first, b"") => Some(Self::Span {
                first: syntax::number(first)?,
                last: None,
            }),
            (first, last) => {
                let (first, last) = (syntax::number(first)?, syntax::number(last)?);
                (first <= last).then_some(Self::Span {
                    first,
                    last: Some(last),
                })
            }
        }
    }

    /// `None` if it is unsatisfiable.
    pub fn resolve(self, length: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::Span { first, last } => {
                first..last.map_or(length, |last| last.saturating_add(1).min(length))
            }
            Self::Suffix(count) => length.saturating_sub(count)..length,
        };
        (!range.is_empty()).then_some(range)
    }

    /// Formats the range as a `Range` header value.
    pub fn to_header(self) -> HeaderValue {
        ascii(match self {
            Self::Span {
                first,
                last: Some(last),
            } => format!("bytes={first}-{last}"),
            Self::Span { first, last: None } => format!("bytes={first}-"),
            Self::Suffix(count) => format!("bytes=-{count}"),
        })
    }
}

/// The satisfiable ranges, in request order unless some are adjacent or overlap and are merged. The
/// results never overlap, so a short request cannot ask for many copies of a body.
pub fn satisfiable(specs: &[RangeSpec], length: u64) -> Vec<Range<u64>> {
    let asked: Vec<_> = specs
        .iter()
        .filter_map(|spec| spec.resolve(length))
        .collect();
    let mut merged = asked.clone();
    merged.sort_by_key(|range| range.start);
    merged.dedup_by(|next, kept| {
        let touches = next.start <= kept.end;
        if touches {
            kept.end = kept.end.max(next.end);
        }
        touches
    });
    if merged.len() == asked.len() {
        asked
    } else {
        merged
    }
}

/// Where a part lies in a representation of known length.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct ContentRange {
    pub range: Range<u64>,
    pub length: u64,
}

impl ContentRange {
    /// The range of a 206, if its headers give exactly one and are consistent with each other.
    pub fn from_response(response: &response::Parts) -> Option<Self> {
        let text = strip_unit(syntax::single(&response.headers, CONTENT_RANGE)?, b"bytes ")?;
        let (span, length) = split_once(text, b'/')?;
        let (first, last) = split_once(span, b'-')?;
        let range = syntax::number(first)?..syntax::number(last)?.checked_add(1)?;
        let length = syntax::number(length).filter(|&length| length <= MAX_REPRESENTATION_LEN)?;
        let valid = response.status == StatusCode::PARTIAL_CONTENT
            && !range.is_empty()
            && range.end <= length
            && headers::content_length(&response.headers)
                .is_none_or(|sent| sent == range.end - range.start);
        valid.then_some(Self { range, length })
    }

    pub fn to_header(&self) -> HeaderValue {
        ascii(format!(
            "bytes {}-{}/{}",
            self.range.start,
            self.range.end - 1,
            self.length
        ))
    }
}

/// The `Content-Range` of a 416.
pub fn unsatisfied_range(length: u64) -> HeaderValue {
    ascii(format!("bytes */{length}"))
}

fn strip_unit<'a>(value: &'a HeaderValue, unit: &[u8]) -> Option<&'a [u8]> {
    let (start, rest) = value.as_bytes().split_at_checked(unit.len())?;
    start.eq_ignore_ascii_case(unit).then_some(rest)
}

fn split_once(text: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    let at = text.iter().position(|&byte| byte == separator)?;
    Some((&text[..at], &text[at + 1..]))
}

fn ascii(text: String) -> HeaderValue {
    HeaderValue::try_from(text).expect("a range is written in ASCII")
}

const MAX_RANGES: usize = 200;
/// No file is longer, and sums of offsets below it cannot overflow.
const MAX_REPRESENTATION_LEN: u64 = i64::MAX as u64;
