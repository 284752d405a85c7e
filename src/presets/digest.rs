//! A digest that a URL, a header or an index gives for a file.

use std::fmt;

use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};
use ring::digest::{self, Context};
use serde::{Deserialize, Serialize};

/// The greater of two is the one with the stronger algorithm.
#[derive(Clone, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
#[serde(into = "String", try_from = "String")]
pub struct ContentDigest {
    algorithm: DigestAlgorithm,
    bytes: Box<[u8]>,
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
enum DigestAlgorithm {
    Sha1,
    Sha256,
    Sha384,
    Sha512,
}

impl ContentDigest {
    /// Reads `ALGORITHM:HEX`, or the digits of a SHA-256 or SHA-512 alone.
    pub fn parse(text: &str) -> Option<Self> {
        match text.split_once(':') {
            Some((name, hex)) => Self::from_hex(name, hex),
            None => Self::from_hex("sha256", text).or_else(|| Self::from_hex("sha512", text)),
        }
    }

    /// `None` if the algorithm is unknown, or `hex` is not one of its digests.
    pub(super) fn from_hex(algorithm: &str, hex: &str) -> Option<Self> {
        Self::new(algorithm, HEXLOWER_PERMISSIVE.decode(hex.as_bytes()).ok()?)
    }

    /// Reads the value of an index's field: hexadecimal digits, or a Subresource Integrity list,
    /// of which it takes the strongest. If `field` names an algorithm, the value must be of it.
    pub(super) fn from_field(field: &str, value: &str) -> Option<Self> {
        if DigestAlgorithm::named(field).is_some() {
            return Self::from_hex(field, value);
        }
        let listed = value.split_ascii_whitespace().filter_map(|entry| {
            let (algorithm, base64) = entry.split('?').next()?.split_once('-')?;
            Self::new(algorithm, BASE64.decode(base64.as_bytes()).ok()?)
        });
        (listed.max())
            .or_else(|| Self::parse(value))
            .or_else(|| Self::from_hex("sha1", value))
    }

    fn new(algorithm: &str, bytes: Vec<u8>) -> Option<Self> {
        let algorithm = DigestAlgorithm::named(algorithm)?;
        (bytes.len() == algorithm.implementation().output_len()).then(|| Self {
            algorithm,
            bytes: bytes.into(),
        })
    }

    /// Whether nobody can make two files with this digest, so that it identifies one.
    pub fn is_collision_resistant(&self) -> bool {
        self.algorithm != DigestAlgorithm::Sha1
    }

    /// Whether the two are certainly of different files.
    pub(super) fn contradicts(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm && self.bytes != other.bytes
    }

    pub(super) fn hex(&self) -> String {
        HEXLOWER.encode(&self.bytes)
    }

    pub(super) fn hasher(&self) -> Context {
        Context::new(self.algorithm.implementation())
    }

    pub(super) fn is_of(&self, hasher: Context) -> bool {
        *hasher.finish().as_ref() == *self.bytes
    }
}

impl fmt::Display for ContentDigest {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.algorithm.name(), self.hex())
    }
}

impl From<ContentDigest> for String {
    fn from(digest: ContentDigest) -> Self {
        digest.to_string()
    }
}

impl TryFrom<String> for ContentDigest {
    type Error = &'static str;

    fn try_from(text: String) -> Result<Self, &'static str> {
        Self::parse(&text).ok_or("expected a digest such as sha256:HEX")
    }
}

impl DigestAlgorithm {
    fn named(name: &str) -> Option<Self> {
        let all = [Self::Sha1, Self::Sha256, Self::Sha384, Self::Sha512];
        (all.into_iter()).find(|it| it.name().eq_ignore_ascii_case(name))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
        }
    }

    fn implementation(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
            Self::Sha512 => &digest::SHA512,
        }
    }
}
