//! A digest that a URL, a header or an index gives for a file.

use std::fmt;

use data_encoding::{BASE64, HEXLOWER, HEXLOWER_PERMISSIVE};
use ring::digest::{self, Context, SHA1_OUTPUT_LEN};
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
    Md5,
    /// Git's name for a file, followed by the file's length, which is hashed before its bytes.
    GitBlob,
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

    pub(super) fn from_git_blob(id: &str, length: u64) -> Option<Self> {
        Self::from_hex("gitblob", &format!("{id}{length:016x}"))
    }

    /// The id and the length, if this is git's name for a file.
    pub(super) fn git_blob(&self) -> Option<(String, u64)> {
        let (id, length) = self.bytes.split_last_chunk()?;
        (self.algorithm == DigestAlgorithm::GitBlob)
            .then(|| (HEXLOWER.encode(id), u64::from_be_bytes(*length)))
    }

    fn new(algorithm: &str, bytes: Vec<u8>) -> Option<Self> {
        let algorithm = DigestAlgorithm::named(algorithm)?;
        let length = match algorithm.implementation() {
            _ if algorithm == DigestAlgorithm::GitBlob => SHA1_OUTPUT_LEN + size_of::<u64>(),
            Some(implementation) => implementation.output_len(),
            None => MD5_LEN,
        };
        (bytes.len() == length).then(|| Self {
            algorithm,
            bytes: bytes.into(),
        })
    }

    /// Whether nobody can make two files with this digest, so that it identifies one.
    pub fn is_collision_resistant(&self) -> bool {
        self.algorithm > DigestAlgorithm::Sha1
    }

    /// Whether the two are certainly of different files.
    pub(super) fn contradicts(&self, other: &Self) -> bool {
        self.algorithm == other.algorithm && self.bytes != other.bytes
    }

    pub(super) fn hex(&self) -> String {
        HEXLOWER.encode(&self.bytes)
    }

    pub(super) fn hasher(&self) -> DigestHasher {
        match self.algorithm.implementation().map(Context::new) {
            Some(plain) if let Some((_, length)) = self.git_blob() => {
                let mut blob = plain.clone();
                blob.update(format!("blob {length}\0").as_bytes());
                DigestHasher::GitBlob([blob, plain].into())
            }
            Some(context) => DigestHasher::Sha(context.into()),
            None => DigestHasher::Md5(md5::Context::new()),
        }
    }

    pub(super) fn is_of(&self, hasher: DigestHasher) -> bool {
        match hasher {
            DigestHasher::Sha(context) => *context.finish().as_ref() == *self.bytes,
            DigestHasher::GitBlob(contexts) => {
                (contexts.into_iter()).any(|it| self.bytes.starts_with(it.finish().as_ref()))
            }
            DigestHasher::Md5(context) => context.finalize().0 == *self.bytes,
        }
    }
}

pub(super) enum DigestHasher {
    Sha(Box<Context>),
    /// As git hashes a file, and its bytes alone, whose SHA-1 some hubs give in the same header.
    GitBlob(Box<[Context; 2]>),
    Md5(md5::Context),
}

impl DigestHasher {
    pub fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Sha(context) => context.update(bytes),
            Self::GitBlob(contexts) => contexts.iter_mut().for_each(|it| it.update(bytes)),
            Self::Md5(context) => context.consume(bytes),
        }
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
        let all = [
            Self::Md5,
            Self::GitBlob,
            Self::Sha1,
            Self::Sha256,
            Self::Sha384,
            Self::Sha512,
        ];
        (all.into_iter()).find(|it| it.name().eq_ignore_ascii_case(name))
    }

    fn name(self) -> &'static str {
        match self {
            Self::Md5 => "md5",
            Self::GitBlob => "gitblob",
            Self::Sha1 => "sha1",
            Self::Sha256 => "sha256",
            Self::Sha384 => "sha384",
            Self::Sha512 => "sha512",
        }
    }

    /// `None` for MD5, which ring lacks.
    fn implementation(self) -> Option<&'static digest::Algorithm> {
        match self {
            Self::Md5 => None,
            Self::GitBlob | Self::Sha1 => Some(&digest::SHA1_FOR_LEGACY_USE_ONLY),
            Self::Sha256 => Some(&digest::SHA256),
            Self::Sha384 => Some(&digest::SHA384),
            Self::Sha512 => Some(&digest::SHA512),
        }
    }
}

const MD5_LEN: usize = 16;
