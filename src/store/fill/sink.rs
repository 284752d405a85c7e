//! What the memory sink and the disk sink have in common.

use crate::policy::Refusal;
use crate::store::extents::SLICE;
use crate::store::object::Object;

/// Which tiers are offered a fill.
#[derive(Clone, Copy, PartialEq)]
pub enum StoreIn {
    Both,
    /// For a local copy of a popular object that another node owns.
    Memory,
    Neither,
}

/// Why a storable response is not stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotStored {
    Refused(Refusal),
    Purged,
    DiskBusy,
    StoredElsewhere,
}

impl NotStored {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Refused(Refusal::TooLarge) => "too-large",
            Self::Refused(Refusal::Free) => "free",
            Self::Refused(Refusal::NotWorthIt) => "not-worth-it",
            Self::Purged => "purged",
            Self::DiskBusy => "disk-busy",
            Self::StoredElsewhere => "held-elsewhere",
        }
    }
}

/// Whether a body of unknown length that has grown to `size` may evict more from a tier. It might
/// be an endless stream, so it gets a quarter of the tier. It gets three quarters while several
/// clients read it, since each would otherwise fetch it again. Free room is never refused.
pub fn may_keep_evicting(object: &Object, size: u64, capacity: u64) -> bool {
    let quarters = if object.state.lock().readers > 1 {
        3
    } else {
        1
    };
    size <= (capacity / 4 * quarters).max(16 * SLICE)
}

/// The size that a body of unknown length is taken to have when it is offered to a tier.
pub const UNKNOWN_LENGTH_ESTIMATE: u64 = 8 * 1024;
