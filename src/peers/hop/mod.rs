//! Authenticates requests and responses between nodes, using the `Farthing-Hop` header.
//!
//! A request carries a [`HopToken`]: an HMAC over its method, its URL, the time, a nonce and some
//! [`Claims`]. The response carries a signature: an HMAC over that token, its status and more
//! claims.
//!
//! Invariant: the secret is never sent, and a node accepts each token only once. The header is
//! hop-by-hop, so it reaches no client, origin or stored response.

mod claims;
mod client;
mod health;
mod replay_cache;
#[cfg(test)]
mod tests;

use std::time::{SystemTime, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use ring::hmac;

pub use self::claims::Claims;
pub use self::client::{PeerCall, PeerClient, PeerError};
pub use self::health::{PeerBackoff, PeerHealth};
pub use self::replay_cache::ReplayCache;
use crate::config::Secret;
use crate::http_cache::RequestUrl;

/// A secret shared by two or more nodes.
#[derive(Clone)]
pub struct HopKey(hmac::Key);

/// A request's `Farthing-Hop` header. Untrusted until [`HopKey::verify`] has accepted it.
pub struct HopToken {
    pub claims: Claims,
    /// Milliseconds since 1970.
    time: u64,
    nonce: u64,
    mac: String,
}

/// Signs or verifies the response to one request. Both ends of the exchange have one.
#[derive(Clone)]
pub struct ResponseSigner {
    key: HopKey,
    mac: String,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum HopTokenError {
    #[error("the request was not signed with this node's secret")]
    WrongSecret,
    #[error("the two nodes' clocks are more than 30 seconds apart")]
    ClockSkew,
    #[error("the request is a replay of an earlier one")]
    Replay,
}

impl HopKey {
    pub fn new(secret: &Secret) -> Self {
        Self(hmac::Key::new(
            hmac::HMAC_SHA256,
            secret.expose().as_bytes(),
        ))
    }

    /// Adds a token to a request's `headers`.
    pub fn sign(
        &self,
        method: &Method,
        target: &RequestUrl,
        claims: Claims,
        now: SystemTime,
        headers: &mut HeaderMap,
    ) -> ResponseSigner {
        let mut token = HopToken {
            claims,
            time: unix_millis(now),
            nonce: rand::random(),
            mac: String::new(),
        };
        let mac = self.mac(&token.signed_text(method, target));
        token.mac.clone_from(&mac);
        headers.insert(HOP, header_value(token.text()));
        let key = self.clone();
        ResponseSigner { key, mac }
    }

    /// Checks that the token was made with this key for this request, is recent, and is no replay.
    pub fn verify(
        &self,
        token: &HopToken,
        method: &Method,
        target: &RequestUrl,
        replay_cache: &ReplayCache,
        now: SystemTime,
    ) -> Result<ResponseSigner, HopTokenError> {
        if !self.is_valid_mac(&token.mac, &token.signed_text(method, target)) {
            return Err(HopTokenError::WrongSecret);
        }
        replay_cache.check_and_insert(token.time, token.nonce, unix_millis(now))?;
        let (key, mac) = (self.clone(), token.mac.clone());
        Ok(ResponseSigner { key, mac })
    }

    fn mac(&self, text: &str) -> String {
        BASE64URL_NOPAD.encode(hmac::sign(&self.0, text.as_bytes()).as_ref())
    }

    fn is_valid_mac(&self, mac: &str, text: &str) -> bool {
        let tag = BASE64URL_NOPAD.decode(mac.as_bytes());
        tag.is_ok_and(|tag| hmac::verify(&self.0, text.as_bytes(), &tag).is_ok())
    }
}

impl HopToken {
    /// `None` if the request has no token that this version can parse.
    pub fn from_headers(headers: &HeaderMap) -> Option<Self> {
        let mut words = words(headers)?;
        Some(Self {
            mac: words.next()?.to_owned(),
            time: words.next()?.parse().ok()?,
            nonce: words.next()?.parse().ok()?,
            claims: Claims::from_text(words.next().unwrap_or_default()),
        })
    }

    fn text(&self) -> String {
        let (time, nonce, claims) = (self.time, self.nonce, &self.claims);
        format!("{VERSION} {} {time} {nonce} {claims}", self.mac)
    }

    /// No part can contain a line break, so two different requests never produce the same text.
    fn signed_text(&self, method: &Method, target: &RequestUrl) -> String {
        let (time, nonce, claims, url) = (self.time, self.nonce, &self.claims, target.as_str());
        format!("{VERSION} pass\n{method}\n{url}\n{time}\n{nonce}\n{claims}")
    }
}

impl ResponseSigner {
    /// Adds a signature to a response's `headers`.
    pub fn sign(&self, status: StatusCode, claims: &Claims, headers: &mut HeaderMap) {
        let mac = self.key.mac(&self.signed_text(status, claims));
        headers.insert(HOP, header_value(format!("{VERSION} {mac} {claims}")));
    }

    /// The response's claims, if it was signed with the shared key for this request.
    pub fn verify(&self, status: StatusCode, headers: &HeaderMap) -> Option<Claims> {
        let mut words = words(headers)?;
        let mac = words.next()?;
        let claims = Claims::from_text(words.next().unwrap_or_default());
        (self
            .key
            .is_valid_mac(mac, &self.signed_text(status, &claims)))
        .then_some(claims)
    }

    fn signed_text(&self, status: StatusCode, claims: &Claims) -> String {
        let (token, status) = (&self.mac, status.as_str());
        format!("{VERSION} receipt\n{token}\n{status}\n{claims}")
    }
}

/// The space-separated words of the header, after its version.
fn words(headers: &HeaderMap) -> Option<impl Iterator<Item = &str>> {
    let mut words = headers.get(HOP)?.to_str().ok()?.split(' ');
    (words.next() == Some(VERSION)).then_some(words)
}

fn header_value(text: String) -> HeaderValue {
    HeaderValue::try_from(text.trim_end()).expect("every part of it is printable ASCII")
}

/// Milliseconds since 1970.
pub(super) fn unix_millis(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since.as_millis()).unwrap_or(u64::MAX)
}

const HOP: HeaderName = HeaderName::from_static("farthing-hop");
const VERSION: &str = "v1";
