//! SHA-256, the only hash in the wire format.

use std::fmt;

use data_encoding::{BASE64, HEXLOWER_PERMISSIVE};
use ring::digest::{self, SHA256};

/// A SHA-256 hash. It prints as hexadecimal.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct Sha256Hash(pub [u8; 32]);

impl Sha256Hash {
    pub fn of(bytes: &[u8]) -> Self {
        digest::digest(&SHA256, bytes).into()
    }

    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        bytes.try_into().ok().map(Self)
    }

    pub fn from_hex(text: &str) -> Option<Self> {
        Self::from_bytes(&HEXLOWER_PERMISSIVE.decode(text.as_bytes()).ok()?)
    }

    pub fn base64(&self) -> String {
        BASE64.encode(&self.0)
    }
}

impl From<digest::Digest> for Sha256Hash {
    fn from(digest: digest::Digest) -> Self {
        Self::from_bytes(digest.as_ref()).expect("only SHA-256 is used")
    }
}

impl fmt::Display for Sha256Hash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        HEXLOWER_PERMISSIVE.encode_write(&self.0, f)
    }
}
