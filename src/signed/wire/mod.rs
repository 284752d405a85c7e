//! The wire formats between publishers, resolvers and edges, specified in `docs/names-wire.md`.
//!
//! Invariant: a `Grant`, `NameRecord` or `SignedHead` exists only if its signature was verified.
//! There is no I/O here, and the time is an argument.

mod dictionary;
mod digest;
mod grant;
mod key;
mod location;
mod message_signature;
pub mod metalink;
mod name;
mod pieces;
mod record;
mod resource;
mod signed_head;

use jiff::SignedDuration;

pub use self::digest::Sha256Hash;
pub use self::grant::{AuthorityError, Grant, Signer};
pub use self::key::{KeyError, PublicKey, SigningKey};
pub use self::location::Location;
pub use self::name::{Label, Name, NameError, PrincipalId, Subject};
pub use self::pieces::{BodyHasher, BodyHashes, PieceLayout, PieceList};
pub use self::record::{NameRecord, RecordError, RecordTarget};
pub use self::resource::Resource;
pub use self::signed_head::{SignatureError, SignedHead, UnsignedHead};

/// The domain suffix used in every signature. Any other suffix is a local alias for it.
pub const SUFFIX: &str = "idicn.org";

/// How far a signer's clock may run ahead. Versions and sequence numbers are times, so without
/// a bound a stolen key could sign one that nothing would ever supersede.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

#[cfg(test)]
mod tests;
