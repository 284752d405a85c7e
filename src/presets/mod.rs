//! Presets for mirroring download protocols: path rules as data, and what follows from them.
//!
//! Invariant: nothing here names a host, or reads a clock or a socket.
//!
//! A preset turns a URL into a [`MirrorRule`], which rewrites the origin's response headers into
//! ordinary caching directives. The store and the request path therefore know no protocol.

mod aws_signature;
mod cache_headers;
mod credentials;
mod decoder;
mod digest;
mod file_headers;
mod index;
mod key;
mod links;
mod mirror_rule;
mod notice;
mod pattern;
mod preset;
mod request_headers;
mod revalidation;
#[cfg(test)]
mod tests;
mod verifier;

pub use self::aws_signature::{AwsSignedHeaders, PRESIGNED_URL_PARAMS};
pub use self::cache_headers::{
    ResponseProvenance, has_directive, is_private, says_no_store, says_private, strip_for_client,
};
pub use self::credentials::{CredentialsHash, cross_origin_headers, is_credential};
pub use self::digest::ContentDigest;
pub use self::file_headers::{
    EXPECTED_DIGEST, described_digest, file_headers, stated_digest, use_own_headers,
};
pub use self::index::{CargoConfig, IndexEntry, IndexReader, IndexSite, cargo_config_url};
pub use self::key::MirrorOptions;
pub use self::links::{ExternalUrl, LinkSigner, MirrorUrls};
pub use self::mirror_rule::MirrorRule;
pub use self::preset::{
    BUILT_IN_PRESETS, CacheMode, DigestSource, IndexFormat, JsonField, KeyBy, PathRule, Preset,
};
pub use self::request_headers::accepts_gzip;
pub use self::revalidation::{RevalidationMethod, is_outage, local_etag};
pub use self::verifier::{DigestMatch, DigestMismatch, DigestVerifier};
