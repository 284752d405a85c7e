//! Authenticates what one farthing says to another, in the one field `Farthing-Hop`.
//!
//! A request carries a [`Pass`]: an HMAC over its method, its URL, the time, a nonce and some
//! [`Claims`]. The response carries a receipt: an HMAC over that pass, its status and more claims.
//!
//! Invariant: the secret never goes on the wire, and a node accepts a pass once. The field is
//! hop-by-hop, so it reaches no client, origin or stored response.

mod claims;
mod line;
mod seen;
#[cfg(test)]
mod tests;

use std::time::{SystemTime, UNIX_EPOCH};

use data_encoding::BASE64URL_NOPAD;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use ring::hmac;

pub use self::claims::Claims;
pub use self::line::{Absentees, Call, Line, LineError};
pub use self::seen::Seen;
use crate::config::Secret;
use crate::rules::Target;

/// A secret that two or more farthings share.
#[derive(Clone)]
pub struct HopKey(hmac::Key);

/// A request's field, which is not to be believed before [`HopKey::admit`] has accepted it.
pub struct Pass {
    pub claims: Claims,
    /// Milliseconds since 1970.
    time: u64,
    nonce: u64,
    mac: String,
}

/// What the two ends of one exchange know: enough to write its receipt, or to check it.
#[derive(Clone)]
pub struct Stub {
    key: HopKey,
    mac: String,
}

#[derive(Clone, Copy, Debug, Eq, PartialEq, thiserror::Error)]
pub enum Refusal {
    #[error("the hop was not signed with this node's secret")]
    Secret,
    #[error("the two nodes' clocks are more than 30 seconds apart")]
    Clock,
    #[error("the hop has been made before")]
    Replay,
}

impl HopKey {
    pub fn new(secret: &Secret) -> Self {
        Self(hmac::Key::new(
            hmac::HMAC_SHA256,
            secret.expose().as_bytes(),
        ))
    }

    /// Puts a pass among a request's `headers`.
    pub fn sign(
        &self,
        method: &Method,
        target: &Target,
        claims: Claims,
        now: SystemTime,
        headers: &mut HeaderMap,
    ) -> Stub {
        let mut pass = Pass {
            claims,
            time: milliseconds(now),
            nonce: rand::random(),
            mac: String::new(),
        };
        let mac = self.mac(&pass.signed_text(method, target));
        pass.mac.clone_from(&mac);
        headers.insert(HOP, field(pass.text()));
        let key = self.clone();
        Stub { key, mac }
    }

    /// Checks that a holder of this key made the pass for this request, just now.
    pub fn admit(
        &self,
        pass: &Pass,
        method: &Method,
        target: &Target,
        seen: &Seen,
        now: SystemTime,
    ) -> Result<Stub, Refusal> {
        if !self.made(&pass.mac, &pass.signed_text(method, target)) {
            return Err(Refusal::Secret);
        }
        seen.note(pass.time, pass.nonce, milliseconds(now))?;
        let (key, mac) = (self.clone(), pass.mac.clone());
        Ok(Stub { key, mac })
    }

    fn mac(&self, text: &str) -> String {
        BASE64URL_NOPAD.encode(hmac::sign(&self.0, text.as_bytes()).as_ref())
    }

    fn made(&self, mac: &str, text: &str) -> bool {
        let tag = BASE64URL_NOPAD.decode(mac.as_bytes());
        tag.is_ok_and(|tag| hmac::verify(&self.0, text.as_bytes(), &tag).is_ok())
    }
}

impl Pass {
    /// `None` if the request has no pass that this version can read.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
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

    /// No part can hold a line break, so two different requests never give one text.
    fn signed_text(&self, method: &Method, target: &Target) -> String {
        let (time, nonce, claims, url) = (self.time, self.nonce, &self.claims, target.as_str());
        format!("{VERSION} pass\n{method}\n{url}\n{time}\n{nonce}\n{claims}")
    }
}

impl Stub {
    /// Puts a receipt among a response's `headers`.
    pub fn endorse(&self, status: StatusCode, claims: &Claims, headers: &mut HeaderMap) {
        let mac = self.key.mac(&self.signed_text(status, claims));
        headers.insert(HOP, field(format!("{VERSION} {mac} {claims}")));
    }

    /// The claims of the response's receipt, if a holder of the key wrote it for this exchange.
    pub fn receipt(&self, status: StatusCode, headers: &HeaderMap) -> Option<Claims> {
        let mut words = words(headers)?;
        let mac = words.next()?;
        let claims = Claims::from_text(words.next().unwrap_or_default());
        (self.key.made(mac, &self.signed_text(status, &claims))).then_some(claims)
    }

    fn signed_text(&self, status: StatusCode, claims: &Claims) -> String {
        let (pass, status) = (&self.mac, status.as_str());
        format!("{VERSION} receipt\n{pass}\n{status}\n{claims}")
    }
}

/// The words of the field, after its version.
fn words(headers: &HeaderMap) -> Option<impl Iterator<Item = &str>> {
    let mut words = headers.get(HOP)?.to_str().ok()?.split(' ');
    (words.next() == Some(VERSION)).then_some(words)
}

fn field(text: String) -> HeaderValue {
    HeaderValue::try_from(text.trim_end()).expect("every part of it is printable ASCII")
}

/// Since 1970.
pub(super) fn milliseconds(time: SystemTime) -> u64 {
    let since = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    u64::try_from(since.as_millis()).unwrap_or(u64::MAX)
}

const HOP: HeaderName = HeaderName::from_static("farthing-hop");
const VERSION: &str = "v1";
