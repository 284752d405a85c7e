//! Keeps in memory those parts of a fill that the policy admits.
//!
//! Invariant: room is claimed before the bytes that fill it are kept, so the budget is hard.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::policy::Refusal;
use crate::store::extents::{Extent, SLICE, slice_end};
use crate::store::fetch_planner::buffer::Window;
use crate::store::memory::{MemoryReservation, MemoryTier};
use crate::store::object::Object;

pub struct MemorySink {
    object: Arc<Object>,
    /// Up to here, it is settled whether the bytes are kept.
    pub decided_to: u64,
    reserved: Option<ReservedExtent>,
}

struct ReservedExtent {
    reservation: MemoryReservation,
    /// Where the slice that is being gathered starts.
    slice_start: u64,
    /// The bytes that the policy is charging for.
    charged: u64,
}

/// Which tiers are offered a fill.
#[derive(Clone, Copy, PartialEq)]
pub enum StoreIn {
    Both,
    /// For a spare copy of what another farthing keeps.
    Memory,
    Neither,
}

/// Why a storable response is not kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotStored {
    Refused(Refusal),
    Purged,
    DiskBusy,
    HeldElsewhere,
}

impl NotStored {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Refused(Refusal::TooLarge) => "too-large",
            Self::Refused(Refusal::Free) => "free",
            Self::Refused(Refusal::NotWorthIt) => "not-worth-it",
            Self::Purged => "purged",
            Self::DiskBusy => "disk-busy",
            Self::HeldElsewhere => "held-elsewhere",
        }
    }
}

impl MemorySink {
    pub fn new(object: Arc<Object>, start: u64) -> Self {
        Self {
            object,
            decided_to: start,
            reserved: None,
        }
    }

    /// Where the slice that it is gathering starts.
    pub fn gathering_from(&self) -> Option<u64> {
        self.reserved.as_ref().map(|filling| filling.slice_start)
    }

    /// Settles whether the start of `rest`, which is all that the fill has yet to bring, is kept.
    pub fn decide(
        &mut self,
        memory_tier: &mut MemoryTier,
        mut rest: Range<u64>,
    ) -> Result<(), NotStored> {
        if self.object.is_sliced() {
            rest.end = rest.end.min(slice_end(rest.start));
        }
        self.decided_to = rest.end;
        let state = self.object.state.lock();
        if !state.indexed {
            return Err(NotStored::Purged);
        }
        let room = match state.extents.free_range(rest.clone()) {
            Ok(room) => room,
            Err(held_to) => {
                self.decided_to = held_to.min(rest.end);
                return Ok(());
            }
        };
        drop(state);
        self.decided_to = room.end;
        let charged = match room.end {
            u64::MAX => UNKNOWN_LENGTH_ESTIMATE,
            end => end - room.start,
        };
        let reservation = memory_tier
            .reserve(&self.object, room, charged)
            .map_err(NotStored::Refused)?;
        self.reserved = Some(ReservedExtent {
            reservation,
            slice_start: rest.start,
            charged,
        });
        Ok(())
    }

    /// Makes sure that the part is still there, and is charged for the bytes up to `reached`.
    pub fn make_room(&mut self, memory_tier: &Mutex<MemoryTier>, reached: u64) {
        let Some(filling) = &mut self.reserved else {
            return;
        };
        let (reservation, needed) = (filling.reservation, reached - filling.reservation.start);
        if needed > filling.charged {
            filling.charged = needed.next_power_of_two().min(needed + SLICE);
            let charged = filling.charged;
            let mut memory_tier = memory_tier.lock();
            match self.with_extent(reservation, |_| ()) {
                Some(()) if is_endless(needed, memory_tier.settings.memory) => {
                    memory_tier.release(reservation.item)
                }
                Some(()) => memory_tier.resize(reservation.item, charged),
                None => {}
            }
        }
        if self.with_extent(reservation, |_| ()).is_none() {
            self.reserved = None;
        }
    }

    /// Moves the slice that ends with `last`, which is not yet in the window, into the part.
    pub fn seal(&mut self, window: &Window, last: &[u8]) {
        let Some(mut filling) = self.reserved.take() else {
            return;
        };
        let slice = window.copy_from(filling.slice_start, last);
        filling.slice_start += slice.len() as u64;
        if !slice.is_empty() {
            self.with_extent(filling.reservation, |extent| extent.push(slice));
        }
        self.reserved = Some(filling).filter(|filling| filling.slice_start < self.decided_to);
    }

    /// Gives back the room that a fill which has ended at `end` did not use.
    pub fn finish(&mut self, memory_tier: &mut MemoryTier, end: u64, is_complete: bool) {
        let Some(ReservedExtent { reservation, .. }) = self.reserved.take() else {
            return;
        };
        // Part of a body can serve ranges, and be completed, only if the whole has a length.
        let is_useful = is_complete || (end > reservation.start && self.object.length().is_some());
        match self.with_extent(reservation, |extent| extent.reserved.end = end) {
            Some(()) if is_useful => memory_tier.resize(reservation.item, end - reservation.start),
            Some(()) => memory_tier.release(reservation.item),
            None => {}
        }
    }

    fn with_extent<T>(
        &self,
        reservation: MemoryReservation,
        change: impl FnOnce(&mut Extent) -> T,
    ) -> Option<T> {
        let mut state = self.object.state.lock();
        let extent = state.extents.starting_at(reservation.start)?;
        (extent.serial == reservation.serial).then(|| change(extent))
    }
}

/// Whether a body of unknown length is given up, before it pushes everything else out.
pub fn is_endless(so_far: u64, capacity: u64) -> bool {
    so_far > (capacity / 4).max(16 * SLICE)
}

/// What a body of unknown length is taken to weigh when it asks for admission.
pub const UNKNOWN_LENGTH_ESTIMATE: u64 = 8 * 1024;
