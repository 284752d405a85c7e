//! What a child and its parent say about deltas, among the signed claims of `Farthing-Hop`.

use std::fmt;
use std::str::FromStr;

use crate::delta::FORMAT_VERSION;
use crate::peers::hop::Claims;

/// In the child's request.
#[derive(Clone, Default)]
pub struct DeltaRequest {
    /// The most promising first.
    pub bases: Vec<BaseId>,
    /// How much of the body the child has from an earlier attempt.
    pub from: u64,
    /// Set after a delta could not be decoded.
    pub is_plain: bool,
}

/// In the parent's response, if its body is encoded.
pub struct DeltaResponse {
    /// A position in the request's list.
    pub base: Option<usize>,
    /// The `Content-Length` of the decoded body.
    pub length: Option<u64>,
}

#[derive(Clone, Copy)]
pub struct BaseId {
    /// A hash of the URL's path. The two nodes may store the file under different keys.
    pub path: u64,
    /// Shows that both have the same version, and that the child does have it.
    pub fingerprint: u64,
}

fn has_our_version(claims: &Claims) -> bool {
    claims.get("delta") == Some(FORMAT_VERSION)
}

impl DeltaRequest {
    pub fn add_to(&self, claims: Claims) -> Claims {
        let bases: Vec<_> = self.bases.iter().map(BaseId::to_string).collect();
        (claims.with("delta", FORMAT_VERSION))
            .with_some("bases", (!bases.is_empty()).then(|| bases.join("_")))
            .with_some("from", (self.from > 0).then_some(self.from))
            .with_some("plain", self.is_plain.then_some(true))
    }

    pub fn from_claims(claims: &Claims) -> Option<Self> {
        let bases = claims.get::<String>("bases").unwrap_or_default();
        let bases = bases.split('_').map_while(|base| base.parse().ok());
        has_our_version(claims).then(|| Self {
            bases: bases.take(MAX_BASES).collect(),
            from: claims.get("from").unwrap_or(0),
            is_plain: claims.get("plain").unwrap_or(false),
        })
    }
}

impl DeltaResponse {
    pub fn add_to(&self, claims: Claims) -> Claims {
        (claims.with("delta", FORMAT_VERSION))
            .with_some("base", self.base)
            .with_some("length", self.length)
    }

    pub fn from_claims(claims: &Claims) -> Option<Self> {
        has_our_version(claims).then(|| Self {
            base: claims.get("base"),
            length: claims.get("length"),
        })
    }
}

impl fmt::Display for BaseId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:x}.{:x}", self.path, self.fingerprint)
    }
}

impl FromStr for BaseId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (path, fingerprint) = text.split_once('.').unwrap_or_default();
        Ok(Self {
            path: u64::from_str_radix(path, 16)?,
            fingerprint: u64::from_str_radix(fingerprint, 16)?,
        })
    }
}

pub const MAX_BASES: usize = 3;
