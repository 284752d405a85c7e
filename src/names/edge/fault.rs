//! Why a mirror's answer was of no use, and why a name could not be served.

use std::fmt;

use http::StatusCode;
use jiff::Timestamp;

use crate::egress::EgressError;
use crate::names::wire::{AuthorityError, Location, RecordError, SealError};

/// What went wrong with one mirror or one resolver.
#[derive(Clone, Debug, thiserror::Error)]
pub enum Fault {
    #[error(transparent)]
    Seal(#[from] SealError),
    #[error("it has the version of {offered}, and one of {known} was already seen")]
    Rollback {
        offered: Timestamp,
        known: Timestamp,
    },
    #[error("the body does not have the signed length")]
    Length,
    #[error("the piece at byte {0} does not have the signed hash")]
    Piece(u64),
    #[error("its Metalink document does not hold the signed hashes")]
    Metalink,
    #[error(transparent)]
    Record(#[from] RecordError),
    #[error("it answered with the record of another name")]
    OtherName,
    #[error("the name is not registered there")]
    Unregistered,
    #[error("it delegates in a loop, or too deeply")]
    Delegation,
    #[error("it has another version than the one being downloaded")]
    OtherVersion,
    #[error("it answered {0}")]
    Status(StatusCode),
    #[error("it answered {0}: {1}")]
    Excuse(StatusCode, String),
    #[error("it is silent, or too slow")]
    Slow,
    #[error("its answer broke off")]
    Cut,
    #[error(transparent)]
    Egress(#[from] EgressError),
}

impl Fault {
    /// If a mirror sent what the publisher does not vouch for, the kind, as metrics name it.
    pub fn forgery(&self) -> Option<&'static str> {
        Some(match self {
            Self::Seal(SealError::Unsigned) => "unsigned",
            Self::Seal(SealError::Expired(_)) => "expired",
            Self::Seal(SealError::Authority(AuthorityError::GrantExpired(_))) => "expired",
            Self::Seal(SealError::Authority(_)) => "key",
            Self::Seal(_) => "signature",
            Self::Rollback { .. } => "rollback",
            Self::Length | Self::Piece(_) | Self::Metalink => "content",
            _ => return None,
        })
    }

    /// Whether the same mirror might do better in a moment.
    pub fn may_pass(&self) -> bool {
        matches!(
            self,
            Self::Status(_) | Self::Excuse(..) | Self::Slow | Self::Cut | Self::Egress(_)
        )
    }
}

/// Every value of [`Fault::forgery`].
pub const FORGERIES: [&str; 6] = [
    "unsigned",
    "signature",
    "key",
    "expired",
    "rollback",
    "content",
];

/// Why nothing verified could be had.
#[derive(Clone, Debug, thiserror::Error)]
pub enum EdgeError {
    #[error("no resolver is known; list one in `names.resolvers`")]
    NoResolver,
    #[error("no neighbour announces this name, and no resolver is known")]
    NoNeighbour,
    #[error("the name cannot be resolved:{0}")]
    Unresolved(Faults),
    #[error("no mirror gave content that the name's owner signed:{0}")]
    NoMirror(Faults),
}

/// Who was asked, in order, and what came of it.
#[derive(Clone, Debug, Default)]
pub struct Faults(pub Vec<(Location, Fault)>);

impl Faults {
    pub fn mentions(&self, location: &Location) -> bool {
        self.0.iter().any(|(asked, _)| asked == location)
    }
}

impl fmt::Display for Faults {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        (self.0.iter()).try_for_each(|(location, fault)| write!(f, "\n  {location}: {fault}"))
    }
}
