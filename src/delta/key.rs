//! Signs payloads, so that only those of a node with the hierarchy's secret are rebuilt.
//!
//! preflate trusts its corrections: a few forged bytes can make it allocate without end, and there
//! is no way to check them first. A sender signs only corrections that it has tried itself. The
//! signature also fails if the two ends have different bases.

use ring::hmac;

#[derive(Clone)]
pub struct PayloadKey(hmac::Key);

/// The start of an HMAC-SHA256. A forger gets one guess for each transfer.
pub type Signature = [u8; 8];

impl PayloadKey {
    /// The key is derived, so that no payload can be signed as if it were a request.
    pub fn new(secret: &str) -> Self {
        let key = |bytes: &[u8]| hmac::Key::new(hmac::HMAC_SHA256, bytes);
        Self(key(
            hmac::sign(&key(secret.as_bytes()), b"delta payloads").as_ref()
        ))
    }

    pub fn sign(&self, payload: &[u8]) -> Signature {
        let mac = hmac::sign(&self.0, payload);
        *(mac.as_ref().first_chunk()).expect("SHA-256 has 32 bytes")
    }
}
