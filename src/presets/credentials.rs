//! Finds the credentials in a request.

use std::time::SystemTime;

use data_encoding::BASE64;
use http::header::AUTHORIZATION;
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use super::aws_signature::presigned_until;
use super::key::{parameter_name, query_pairs};
use super::mirror_rule::MirrorRule;
use crate::http_cache::{self, RequestUrl};

/// Identifies a request's credentials without revealing them.
pub struct CredentialsHash {
    pub hash: [u8; 32],
    /// Whether they may hold a password that could be found by trying guesses against the hash.
    pub is_guessable: bool,
}

impl MirrorRule {
    pub fn has_credentials(&self, url: &RequestUrl, request: &HeaderMap) -> bool {
        request.keys().any(is_credential) || self.secret_parameters(url).next().is_some()
    }

    /// `None` if the request has no credentials, or has a signature that may have expired.
    pub fn fingerprint(
        &self,
        url: &RequestUrl,
        request: &HeaderMap,
        now: SystemTime,
    ) -> Option<CredentialsHash> {
        let has_secret_query = self.secret_parameters(url).next().is_some();
        let is_signed =
            (self.preset.is_signed && has_secret_query) || self.signature(url, request).is_some();
        if !self.has_credentials(url, request)
            || (is_signed && presigned_until(url).is_none_or(|end| end <= now))
        {
            return None;
        }
        let headers = || request.iter().filter(|(name, _)| is_credential(name));
        // A signature holds only for the whole of its URL, which includes its expiry.
        let in_url = (self.secret_parameters(url)).chain(is_signed.then_some(url.as_str()));
        let lines = headers().flat_map(|(name, value)| [name.as_ref(), value.as_bytes()]);
        let mut hasher = Context::new(&SHA256);
        for line in lines.chain(in_url.map(str::as_bytes)) {
            hasher.update(line);
            hasher.update(b"\n");
        }
        let is_password = |name: &str| name.to_ascii_lowercase().contains("pass");
        Some(CredentialsHash {
            hash: hasher.finish().as_ref().try_into().ok()?,
            is_guessable: request
                .get_all(AUTHORIZATION)
                .iter()
                .any(has_short_password)
                || headers().any(|(name, _)| is_password(name.as_str()))
                || (self.secret_parameters(url).map(parameter_name)).any(is_password),
        })
    }

    fn secret_parameters<'a>(&'a self, url: &'a RequestUrl) -> impl Iterator<Item = &'a str> {
        query_pairs(url.as_str()).filter(|pair| {
            let is_public = (self.preset.public_query.iter()).any(|it| it == parameter_name(pair));
            !is_public && http_cache::redacted(&format!("?{pair}")).is_some()
        })
    }
}

/// Many registries take a generated token in place of a Basic password. Those are long.
fn has_short_password(authorization: &HeaderValue) -> bool {
    let (scheme, rest) = (authorization.as_bytes().split_at_checked(6)).unwrap_or_default();
    let pair = BASE64.decode(rest.trim_ascii()).unwrap_or_default();
    let password = pair.splitn(2, |&byte| byte == b':').nth(1);
    scheme.eq_ignore_ascii_case(b"basic ") && password.is_none_or(|it| it.len() < MIN_TOKEN_LEN)
}

pub fn is_credential(name: &HeaderName) -> bool {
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

const MIN_TOKEN_LEN: usize = 32;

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
