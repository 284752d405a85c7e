//! Finds the credentials in a request, and the signed headers that a proxy must not change.

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, HOST, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    IF_RANGE, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use super::key::{parameter_name, query_pairs};
use super::mirror_rule::MirrorRule;
use crate::http_cache::{self, RequestUrl};

impl MirrorRule {
    pub fn has_credentials(&self, url: &RequestUrl, request: &HeaderMap) -> bool {
        request.keys().any(is_credential) || self.secret_parameters(url).next().is_some()
    }

    /// A hash that identifies the request's credentials without revealing them. `None` if it has
    /// none, or has a signature, which is good for minutes and is the origin's alone to judge.
    pub fn fingerprint(&self, url: &RequestUrl, request: &HeaderMap) -> Option<[u8; 32]> {
        let is_presigned = self.preset.is_signed && self.secret_parameters(url).next().is_some();
        if !self.has_credentials(url, request)
            || is_presigned
            || self.signature(url, request).is_some()
        {
            return None;
        }
        let headers = request.iter().filter(|(name, _)| is_credential(name));
        let headers = headers.flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        let mut hasher = Context::new(&SHA256);
        for line in headers.chain(self.secret_parameters(url).map(str::as_bytes)) {
            hasher.update(line);
            hasher.update(b"\n");
        }
        hasher.finish().as_ref().try_into().ok()
    }

    fn secret_parameters<'a>(&'a self, url: &'a RequestUrl) -> impl Iterator<Item = &'a str> {
        query_pairs(url.as_str()).filter(|pair| {
            let is_public = (self.preset.public_query.iter()).any(|it| it == parameter_name(pair));
            !is_public && http_cache::redacted(&format!("?{pair}")).is_some()
        })
    }
}

fn is_credential(name: &HeaderName) -> bool {
    let last_word = name.as_str().rsplit('-').next().unwrap_or_default();
    CREDENTIAL_SUFFIXES.contains(&last_word) && !name.as_str().starts_with("proxy-")
}

/// The headers that may be sent to a host other than the origin. Any other might be a credential.
pub fn cross_origin_headers(request: &HeaderMap) -> HeaderMap {
    let harmless =
        (request.iter()).filter(|(name, _)| CROSS_ORIGIN_HEADERS.contains(&name.as_str()));
    harmless
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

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

/// The query parameters of a presigned URL that do not identify the content.
pub const PRESIGNED_URL_PARAMS: [&str; 5] = [
    "X-Amz-*",
    "x-amz-security-token",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];

/// The last word in the names of credential headers, as in `Private-Token` and `X-Api-Key`.
const CREDENTIAL_SUFFIXES: [&str; 9] = [
    "api",
    "apikey",
    "auth",
    "authorization",
    "cookie",
    "key",
    "password",
    "secret",
    "token",
];

const CROSS_ORIGIN_HEADERS: [&str; 10] = [
    "accept",
    "accept-encoding",
    "if-match",
    "if-modified-since",
    "if-none-match",
    "if-range",
    "if-unmodified-since",
    "range",
    "user-agent",
    "via",
];
