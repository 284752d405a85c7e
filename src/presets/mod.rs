//! Presets for mirroring download protocols: a table of path rules for each protocol.
//!
//! Invariant: nothing here names a host, or reads a clock or a socket.
//!
//! A preset turns a URL into a [`MirrorRule`], which rewrites the origin's response headers into
//! ordinary caching directives. The store and the request path therefore know no protocol.

mod cache_headers;
mod credentials;
mod digest;
mod links;
mod mirror_rule;
mod pattern;
mod rewrite;
mod rule;
mod table;
#[cfg(test)]
mod tests;

pub use self::cache_headers::{RevalidationMethod, is_private};
pub use self::credentials::{
    AwsSignedHeaders, PRESIGNED_URL_PARAMS, cross_origin_headers, fingerprint,
};
pub use self::digest::ContentDigest;
pub use self::links::{LinkSigner, MirrorUrls};
pub use self::mirror_rule::{MirrorOptions, MirrorRule};
pub use self::rewrite::Rewriter;
pub use self::rule::Preset;
pub use self::table::PRESETS;
