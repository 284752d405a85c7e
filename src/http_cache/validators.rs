//! Entity tags and modification dates, and how they compare (RFC 9110 §8.8).

use std::time::{Duration, SystemTime};

use http::header::{DATE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue};

use super::headers::CompactHeaders;
use super::{date, syntax};

#[derive(Clone, Debug)]
pub struct Validators {
    pub etag: Option<HeaderValue>,
    pub last_modified: Option<SystemTime>,
    /// RFC 9110 §8.8.2.2: the second that `Last-Modified` names was over when the response was
    /// made, so no other version can carry the same date.
    pub date_is_strong: bool,
}

impl Validators {
    pub fn parse(headers: &HeaderMap, now: SystemTime) -> Self {
        let last_modified = date::from_header(headers, LAST_MODIFIED, now);
        let unchanged_for = || {
            date::from_header(headers, DATE, now)?
                .duration_since(last_modified?)
                .ok()
        };
        Self {
            etag: syntax::single(headers, ETAG)
                .filter(|tag| !tag.is_empty())
                .cloned(),
            last_modified,
            date_is_strong: unchanged_for().is_some_and(|time| time >= Duration::from_secs(1)),
        }
    }

    /// Keeps only the validators present in `fields`, and points into it instead of a read buffer.
    pub fn rebased_on(self, fields: &CompactHeaders) -> Self {
        let has_date = fields.get(&LAST_MODIFIED).is_some();
        Self {
            etag: self.etag.and(fields.get(&ETAG).cloned()),
            last_modified: self.last_modified.filter(|_| has_date),
            date_is_strong: self.date_is_strong && has_date,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.etag.is_none() && self.last_modified.is_none()
    }

    pub fn matches_weakly(&self, tag: &[u8]) -> bool {
        self.etag
            .as_ref()
            .is_some_and(|own| opaque(own.as_bytes()) == opaque(tag))
    }

    pub fn matches_strongly(&self, tag: &[u8]) -> bool {
        self.strong_etag().is_some_and(|own| own == tag)
    }

    /// The ETag, unless it is weak. An unquoted ETag is malformed but common, so it is accepted.
    pub fn strong_etag(&self) -> Option<&HeaderValue> {
        self.etag
            .as_ref()
            .filter(|tag| opaque(tag.as_bytes()) == tag.as_bytes())
    }

    /// `Last-Modified`, if it is strong. It never is with a weak ETag, which says bytes may differ.
    pub fn strong_date(&self) -> Option<SystemTime> {
        let tag_is_weak = self.etag.is_some() && self.strong_etag().is_none();
        self.last_modified
            .filter(|_| self.date_is_strong && !tag_is_weak)
    }
}

fn opaque(tag: &[u8]) -> &[u8] {
    match tag {
        [b'W' | b'w', b'/', opaque @ ..] => opaque,
        _ => tag,
    }
}
