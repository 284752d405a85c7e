//! Presets for mirroring download protocols: a table of path rules for each protocol.
//!
//! Invariant: nothing here names a host, or reads a clock or a socket.
//!
//! A preset turns a URL into a [`MirrorRule`], which rewrites the origin's response headers into
//! ordinary caching directives. The store and the request path therefore know no protocol.

mod credentials;
mod digest;
mod links;
mod pattern;
mod plan;
mod rewrite;
mod rule;
mod table;
mod terms;
#[cfg(test)]
mod tests;

pub use self::credentials::{PRESIGNING, Signature, fingerprint, for_another_host};
pub use self::digest::Digest;
pub use self::links::{Seal, Site};
pub use self::plan::{Plan, Setting};
pub use self::rewrite::Rewriter;
pub use self::rule::Preset;
pub use self::table::PRESETS;
pub use self::terms::{Confirmation, is_private};
