//! What publishers, resolvers and edges say to each other; `docs/names-wire.md` specifies it.
//!
//! Invariant: a `Grant`, a `Record` or a `Sealed` exists only if its signature was checked.
//! There is no I/O here, and the time is an argument.

mod digest;
mod fields;
mod grant;
mod key;
mod location;
mod message_signature;
pub mod metalink;
mod name;
mod pieces;
mod record;
mod resource;
mod seal;

use jiff::SignedDuration;

pub use self::digest::Digest;
pub use self::grant::{AuthorityError, Grant, Signer};
pub use self::key::{KeyError, PublicKey, SigningKey};
pub use self::location::Location;
pub use self::name::{Label, Name, NameError, Principal, Subject};
pub use self::pieces::{Hasher, Hashes, PieceList, Pieces};
pub use self::record::{Pointer, Record, RecordError};
pub use self::resource::Resource;
pub use self::seal::{Claim, SealError, Sealed};

/// The suffix in every signature. Any other is a local alias for it.
pub const SUFFIX: &str = "idicn.org";

/// How far a signer's clock may run ahead. Versions and sequence numbers are times, so without
/// a bound a stolen key could sign one that nothing would ever supersede.
const CLOCK_SKEW: SignedDuration = SignedDuration::from_mins(5);

#[cfg(test)]
mod tests;
