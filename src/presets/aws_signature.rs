//! Reads what an AWS signature covers, and for how long.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, HOST, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    IF_RANGE, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use jiff::Timestamp;

use super::key::query_pairs;
use crate::http_cache::RequestUrl;

/// The headers that an AWS Signature Version 4 covers.
pub struct AwsSignedHeaders(Vec<HeaderName>);

impl AwsSignedHeaders {
    pub fn parse(target: &RequestUrl, request: &HeaderMap) -> Option<Self> {
        let in_header = || {
            let value = request.get(AUTHORIZATION)?.to_str().ok()?;
            let (_, rest) = value.split_once("SignedHeaders=")?;
            rest.split([',', ' ']).next().map(Into::into)
        };
        let in_query = || {
            let (_, query) = target.as_str().split_once('?')?;
            form_urlencoded::parse(query.as_bytes())
                .find_map(|(name, value)| (name == "X-Amz-SignedHeaders").then_some(value))
        };
        let list = in_header().or_else(in_query)?;
        let names = list.split(';').filter_map(|name| name.parse().ok());
        Some(Self(names.collect()))
    }

    /// Whether conditional headers are signed. If so, the proxy cannot revalidate its own copy.
    pub fn covers_conditions(&self) -> bool {
        let conditions = [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE];
        self.0.iter().any(|name| conditions.contains(name))
    }

    pub fn covers_range(&self) -> bool {
        self.0.contains(&RANGE)
    }

    /// Restores the signed headers that the cache changed. Any client can claim to have signed a
    /// header, so this never restores one that was removed as untrusted, nor a `Host` for another
    /// host.
    pub fn restore(&self, target: &RequestUrl, signed: &HeaderMap, outgoing: &mut HeaderMap) {
        let restorable = [ACCEPT_ENCODING, CONTENT_LENGTH, RANGE];
        for name in self.0.iter().filter(|name| restorable.contains(name)) {
            outgoing.remove(name);
            for value in signed.get_all(name) {
                outgoing.append(name, value.clone());
            }
        }
        // The URL is normalised (lower case, no default port), but the signed `Host` is not.
        let spells_target = |host: &&HeaderValue| {
            let url = host
                .to_str()
                .ok()
                .and_then(|host| target.join(&format!("//{host}/")));
            url.is_some_and(|url| url.origin() == target.origin() && url.path_and_query() == "/")
        };
        if let Some(host) = signed.get(HOST).filter(spells_target) {
            outgoing.insert(HOST, host.clone());
        }
    }
}

/// When a presigned URL expires, by Signature Version 4 or 2. `None` if it does not say.
pub(super) fn presigned_until(url: &RequestUrl) -> Option<SystemTime> {
    let value = |name| {
        let mut values = query_pairs(url.as_str()).filter_map(|it| it.strip_prefix(name));
        values.next().filter(|_| values.next().is_none())
    };
    let seconds = |name| value(name)?.parse().ok().map(Duration::from_secs);
    if value("X-Amz-Signature=").is_none() {
        return value("Signature=").and(UNIX_EPOCH.checked_add(seconds("Expires=")?));
    }
    let signed: Timestamp = value("X-Amz-Date=")?.parse().ok()?;
    let signed = Duration::from_secs(signed.as_second().try_into().ok()?);
    UNIX_EPOCH.checked_add(signed.checked_add(seconds("X-Amz-Expires=")?)?)
}

/// The query parameters of a presigned URL that do not identify the content.
pub const PRESIGNED_URL_PARAMS: [&str; 5] = [
    "X-Amz-*",
    "x-amz-security-token",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];
