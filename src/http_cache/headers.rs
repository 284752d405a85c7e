//! Hop-by-hop header handling, and the compact form in which headers are stored.

use bytes::Bytes;
use http::header::{CONNECTION, CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::syntax;

/// Removes hop-by-hop and proxy authentication headers (RFC 9110 §7.6.1, §11.7).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // RFC 9112 §6.3: `Transfer-Encoding` overrides `Content-Length`, which must not be forwarded.
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named =
        syntax::list(headers, CONNECTION).filter_map(|name| HeaderName::from_bytes(name).ok());
    let fixed = headers
        .keys()
        .filter(|name| HOP_BY_HOP.contains(&name.as_str()));
    for name in named.chain(fixed.cloned()).collect::<Vec<_>>() {
        headers.remove(name);
    }
}

/// The message's `Content-Length`, if it has a valid one.
pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    let mut lengths = syntax::list(headers, CONTENT_LENGTH).map(syntax::number);
    let first = lengths.next()??;
    let agreed = lengths.all(|length| length == Some(first));
    (agreed && !headers.contains_key(TRANSFER_ENCODING)).then_some(first)
}

/// Whether a header is a digest of one message's body, and so is wrong for any other byte range.
pub fn is_content_digest(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-digest" | "content-md5")
}

/// Headers whose values are copied into a single allocation.
///
/// A parsed value points into the connection's read buffer, and would keep all of it alive.
#[derive(Clone, Debug)]
pub struct CompactHeaders(Box<[(HeaderName, HeaderValue)]>);

impl CompactHeaders {
    /// Far more than any real response has, and far fewer than would overflow a `HeaderMap`.
    pub const MAX_HEADERS: usize = 1000;

    pub fn copy_of(headers: &HeaderMap) -> Self {
        let values: Vec<_> = headers.iter().map(|(_, value)| value.as_bytes()).collect();
        let mut buffer = Bytes::from(values.concat());
        let mut fields = Vec::with_capacity(headers.len());
        for (name, value) in headers {
            let copy = HeaderValue::from_maybe_shared(buffer.split_to(value.len()));
            fields.push((name.clone(), copy.unwrap_or_else(|_| value.clone())));
        }
        Self(fields.into())
    }

    pub fn iter(&self) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
        self.0.iter().map(|(name, value)| (name, value))
    }

    pub fn get(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        self.iter()
            .find_map(|(name, value)| (name == wanted).then_some(value))
    }

    /// The fields that pass `keep`, with room for the few that a proxy adds.
    pub fn to_map(&self, keep: impl Fn(&HeaderName) -> bool) -> HeaderMap {
        let mut headers = HeaderMap::try_with_capacity(self.0.len() + 4).unwrap_or_default();
        for (name, value) in self.iter().filter(|(name, _)| keep(name)) {
            headers.append(name, value.clone());
        }
        headers
    }

    pub fn heap_size(&self) -> usize {
        let text = self
            .iter()
            .map(|(name, value)| name.as_str().len() + value.len());
        size_of_val(&*self.0) + text.sum::<usize>()
    }
}

const HOP_BY_HOP: [&str; 11] = [
    "connection",
    "farthing-hop",
    "http2-settings",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authentication-info",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];
