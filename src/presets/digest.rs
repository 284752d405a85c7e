//! A digest that a URL gives for its content.

use std::fmt;

use data_encoding::HEXLOWER;
use ring::digest::{Algorithm, Context, SHA256, SHA512};

#[derive(Clone, Debug)]
pub struct ContentDigest {
    name: &'static str,
    algorithm: &'static Algorithm,
    pub(super) hex: String,
}

#[derive(Debug, thiserror::Error)]
#[error("the origin's response does not match the digest {0}, so it was discarded")]
pub struct DigestMismatch(ContentDigest);

impl ContentDigest {
    /// Reads `sha256:HEX` and `sha512:HEX`, or the digits alone.
    pub fn parse(text: &str) -> Option<Self> {
        let (named, hex) = match text.split_once(':') {
            Some((name, hex)) => (Some(name), hex),
            None => (None, text),
        };
        let (name, algorithm) = match hex.len() {
            64 => ("sha256", &SHA256),
            128 => ("sha512", &SHA512),
            _ => return None,
        };
        let is_hex = HEXLOWER.decode(hex.as_bytes()).is_ok();
        (is_hex && named.is_none_or(|named| named == name)).then(|| Self {
            name,
            algorithm,
            hex: hex.to_owned(),
        })
    }

    pub fn hasher(&self) -> Context {
        Context::new(self.algorithm)
    }

    pub fn check(&self, hasher: Context) -> Result<(), DigestMismatch> {
        match HEXLOWER.encode(hasher.finish().as_ref()) == self.hex {
            true => Ok(()),
            false => Err(DigestMismatch(self.clone())),
        }
    }
}

impl fmt::Display for ContentDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.name, self.hex)
    }
}
