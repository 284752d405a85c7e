//! What in a request says who is asking, and what a signature forbids a proxy to change.

use http::header::{
    ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, HOST, IF_MODIFIED_SINCE, IF_NONE_MATCH,
    IF_RANGE, RANGE,
};
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use crate::rules::{self, Key, Target};

pub fn has_credentials(target: &Target, request: &HeaderMap) -> bool {
    request.keys().any(is_credential) || rules::redacted(target.as_str()).is_some()
}

fn is_credential(name: &HeaderName) -> bool {
    let last_word = name.as_str().rsplit('-').next().unwrap_or_default();
    CREDENTIAL_WORDS.contains(&last_word) && !name.as_str().starts_with("proxy-")
}

/// Stands for "these credentials, for this version of this object", and gives none of them away.
/// `None` if there are none that last beyond one request.
pub fn fingerprint(key: &Key, version: &HeaderValue, request: &HeaderMap) -> Option<[u8; 32]> {
    let mut lines = (request.iter().filter(|(name, _)| is_credential(name))).peekable();
    lines.peek()?;
    let mut hasher = Context::new(&SHA256);
    let subject = [key.as_str().as_bytes(), version.as_bytes()];
    for line in subject
        .into_iter()
        .chain(lines.flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]))
    {
        hasher.update(line);
        hasher.update(b"\n");
    }
    hasher.finish().as_ref().try_into().ok()
}

/// The fields that a host other than the origin may see. Any other might be a credential.
pub fn for_another_host(request: &HeaderMap) -> HeaderMap {
    let harmless = (request.iter()).filter(|(name, _)| HARMLESS.contains(&name.as_str()));
    harmless
        .map(|(name, value)| (name.clone(), value.clone()))
        .collect()
}

/// The fields that an AWS Signature Version 4 covers.
pub struct Signature(Vec<HeaderName>);

impl Signature {
    pub fn of(target: &Target, request: &HeaderMap) -> Option<Self> {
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

    /// Then the proxy has no way to ask about its own copy.
    pub fn covers_conditions(&self) -> bool {
        let conditions = [IF_NONE_MATCH, IF_MODIFIED_SINCE, IF_RANGE];
        self.0.iter().any(|name| conditions.contains(name))
    }

    /// Undoes what the cache has done to the signed fields. Anyone can claim to have signed a
    /// field, so none is restored that was removed as untrustworthy, nor another host's name.
    pub fn restore(&self, target: &Target, signed: &HeaderMap, outgoing: &mut HeaderMap) {
        let restorable = [ACCEPT_ENCODING, CONTENT_LENGTH, RANGE];
        for name in self.0.iter().filter(|name| restorable.contains(name)) {
            outgoing.remove(name);
            for value in signed.get_all(name) {
                outgoing.append(name, value.clone());
            }
        }
        // A target has lost any capitals and default port, and the signature has not.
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

/// The query parameters of a presigned URL that do not say which bytes are wanted.
pub const PRESIGNING: [&str; 5] = [
    "X-Amz-*",
    "x-amz-security-token",
    "AWSAccessKeyId",
    "Expires",
    "Signature",
];

/// How the names of fields that carry credentials end, as in `Private-Token` and `X-Api-Key`.
const CREDENTIAL_WORDS: [&str; 9] = [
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

const HARMLESS: [&str; 10] = [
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
