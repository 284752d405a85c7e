//! Frames several ranges as one `multipart/byteranges` body (RFC 9110 §14.6).

use std::ops::Range;

use bytes::Bytes;
use http::HeaderValue;

use super::range::ContentRange;

/// The body is each part's headers followed by its range of the representation, and then `end`.
#[derive(Clone, Debug, Eq, PartialEq)]
pub struct Multipart {
    pub parts: Vec<(Bytes, Range<u64>)>,
    pub end: Bytes,
    pub(super) content_type: HeaderValue,
}

impl Multipart {
    /// `salt` makes the boundary unpredictable to the content's author.
    pub(super) fn new(
        ranges: Vec<Range<u64>>,
        length: u64,
        content_type: Option<&HeaderValue>,
        salt: u64,
    ) -> Self {
        let boundary = format!("{salt:016x}");
        let type_line =
            content_type.map(|value| [b"Content-Type: ", value.as_bytes(), b"\r\n"].concat());
        let part = |range: Range<u64>| {
            let content_range = ContentRange {
                range: range.clone(),
                length,
            }
            .to_header();
            let head = [
                format!("\r\n--{boundary}\r\n").as_bytes(),
                type_line.as_deref().unwrap_or_default(),
                b"Content-Range: ",
                content_range.as_bytes(),
                b"\r\n\r\n",
            ]
            .concat();
            (head.into(), range)
        };
        Self {
            parts: ranges.into_iter().map(part).collect(),
            end: format!("\r\n--{boundary}--\r\n").into(),
            content_type: HeaderValue::try_from(format!(
                "multipart/byteranges; boundary={boundary}"
            ))
            .expect("the boundary is hexadecimal"),
        }
    }

    pub(super) fn content_length(&self) -> u64 {
        let sizes = self
            .parts
            .iter()
            .flat_map(|(head, range)| [head.len() as u64, range.end - range.start]);
        sizes.fold(self.end.len() as u64, u64::saturating_add)
    }
}
