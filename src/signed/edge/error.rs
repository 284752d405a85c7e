//! Errors from a single mirror or resolver, and from serving a name as a whole.

use std::fmt;

use http::StatusCode;
use jiff::Timestamp;

use crate::egress::EgressError;
use crate::signed::wire::{AuthorityError, Location, RecordError, SignatureError};

/// What went wrong with one mirror or one resolver.
#[derive(Clone, Debug, thiserror::Error)]
pub enum MirrorError {
    #[error(transparent)]
    Signature(#[from] SignatureError),
    #[error("the mirror's version is dated {offered}, but one dated {known} was already seen")]
    Rollback {
        offered: Timestamp,
        known: Timestamp,
    },
    #[error("the body does not have the signed length")]
    Length,
    #[error("the piece at byte {0} does not have the signed hash")]
    Piece(u64),
    #[error("the Metalink document does not contain the signed hashes")]
    Metalink,
    #[error(transparent)]
    Record(#[from] RecordError),
    #[error("the resolver returned the record of another name")]
    OtherName,
    #[error("the name is not registered there")]
    Unregistered,
    #[error("the resolvers delegate in a loop, or too deeply")]
    Delegation,
    #[error("the mirror has a different version from the one being downloaded")]
    OtherVersion,
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("the server answered {0}: {1}")]
    StatusWithReason(StatusCode, String),
    #[error("the server timed out, or is too slow")]
    Timeout,
    #[error("the response was truncated")]
    Truncated,
    #[error(transparent)]
    Egress(#[from] EgressError),
}

impl MirrorError {
    /// The reason label for metrics, if the mirror's response failed verification.
    pub fn verification_failure(&self) -> Option<&'static str> {
        Some(match self {
            Self::Signature(SignatureError::Unsigned) => "unsigned",
            Self::Signature(SignatureError::Expired(_)) => "expired",
            Self::Signature(SignatureError::Authority(AuthorityError::GrantExpired(_))) => {
                "expired"
            }
            Self::Signature(SignatureError::Authority(_)) => "key",
            Self::Signature(_) => "signature",
            Self::Rollback { .. } => "rollback",
            Self::Length | Self::Piece(_) | Self::Metalink => "content",
            _ => return None,
        })
    }

    /// Whether a retry at the same mirror might succeed.
    pub fn is_transient(&self) -> bool {
        matches!(
            self,
            Self::Status(_)
                | Self::StatusWithReason(..)
                | Self::Timeout
                | Self::Truncated
                | Self::Egress(_)
        )
    }
}

/// Every value of [`MirrorError::verification_failure`].
pub const VERIFICATION_FAILURES: [&str; 6] = [
    "unsigned",
    "signature",
    "key",
    "expired",
    "rollback",
    "content",
];

/// Why no verified response could be fetched.
#[derive(Clone, Debug, thiserror::Error)]
pub enum EdgeError {
    #[error("no resolver is known; list one in `names.resolvers`")]
    NoResolver,
    #[error("no neighbour announces this name, and no resolver is known")]
    NoNeighbour,
    #[error("the name cannot be resolved:{0}")]
    Unresolved(MirrorErrors),
    #[error("no mirror gave content that the name's owner signed:{0}")]
    NoMirror(MirrorErrors),
}

/// The servers that were tried, in order, each with its error.
#[derive(Clone, Debug, Default)]
pub struct MirrorErrors(pub Vec<(Location, MirrorError)>);

impl MirrorErrors {
    pub fn contains(&self, location: &Location) -> bool {
        self.0.iter().any(|(tried, _)| tried == location)
    }
}

impl fmt::Display for MirrorErrors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0.iter()).try_for_each(|(location, error)| write!(f, "\n  {location}: {error}"))
    }
}
