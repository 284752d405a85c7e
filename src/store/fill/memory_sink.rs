//! Stores in memory the parts of a fill that the memory tier's policy admits.
//!
//! Invariant: room is reserved before the bytes are stored, so `cache.memory` is a hard limit.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;

use super::sink::{NotStored, UNKNOWN_LENGTH_ESTIMATE, may_keep_evicting};
use crate::store::extents::{Extent, SLICE, slice_end};
use crate::store::memory::{MemoryReservation, MemoryTier};
use crate::store::object::Object;

pub struct MemorySink {
    object: Arc<Object>,
    /// Up to here, the policy has decided whether the bytes are stored.
    pub decided_to: u64,
    /// Whether the tier has, or is taking, the bytes of the last decision.
    pub is_storing: bool,
    reserved: Option<ReservedExtent>,
}

struct ReservedExtent {
    reservation: MemoryReservation,
    /// Where the slice that is being collected starts.
    slice_start: u64,
    /// The bytes that the policy is charging for.
    charged: u64,
}

impl MemorySink {
    pub fn new(object: Arc<Object>, start: u64) -> Self {
        Self {
            object,
            decided_to: start,
            is_storing: false,
            reserved: None,
        }
    }

    pub fn collecting_from(&self) -> Option<u64> {
        self.reserved.as_ref().map(|reserved| reserved.slice_start)
    }

    /// Decides whether the start of `rest`, which is all that the fill has yet to bring, is stored.
    pub fn decide(&mut self, tier: &mut MemoryTier, rest: Range<u64>) -> Result<(), NotStored> {
        let decision = self.reserve(tier, rest);
        self.is_storing = decision.is_ok();
        decision
    }

    fn reserve(&mut self, tier: &mut MemoryTier, mut rest: Range<u64>) -> Result<(), NotStored> {
        if self.object.is_sliced() {
            rest.end = rest.end.min(slice_end(rest.start));
        }
        self.decided_to = rest.end;
        let state = self.object.state.lock();
        if !state.indexed {
            return Err(NotStored::Purged);
        }
        let free = match state.extents.free_range(rest.clone()) {
            Ok(free) => free,
            Err(occupied_to) => {
                self.decided_to = occupied_to.min(rest.end);
                return Ok(());
            }
        };
        drop(state);
        self.decided_to = free.end;
        let charged = match free.end {
            u64::MAX => UNKNOWN_LENGTH_ESTIMATE,
            end => end - free.start,
        };
        let reservation =
            (tier.reserve(&self.object, free, charged)).map_err(NotStored::Refused)?;
        self.reserved = Some(ReservedExtent {
            reservation,
            slice_start: rest.start,
            charged,
        });
        Ok(())
    }

    /// Charges the extent for the bytes up to `reached`, and notices if it has been evicted.
    pub fn make_room(&mut self, tier: &Mutex<MemoryTier>, reached: u64) {
        let Some(reserved) = &mut self.reserved else {
            return;
        };
        let (reservation, needed) = (reserved.reservation, reached - reserved.reservation.start);
        if needed > reserved.charged {
            let charged = needed.next_power_of_two().min(needed + SLICE);
            let growth = charged - std::mem::replace(&mut reserved.charged, charged);
            let mut tier = tier.lock();
            let capacity = tier.settings.memory;
            let may_grow = tier.used() + growth <= capacity
                || may_keep_evicting(&self.object, needed, capacity);
            match self.with_extent(reservation, |_| ()) {
                Some(()) if may_grow => tier.resize(reservation.item, charged),
                Some(()) => tier.release(reservation.item),
                None => {}
            }
        }
        if self.with_extent(reservation, |_| ()).is_none() {
            (self.reserved, self.is_storing) = (None, false);
        }
    }

    /// Adds the slice that it was collecting to the extent.
    pub fn store(&mut self, slice: Bytes) {
        let Some(mut reserved) = self.reserved.take() else {
            return;
        };
        reserved.slice_start += slice.len() as u64;
        if !slice.is_empty() {
            self.with_extent(reserved.reservation, |extent| extent.push(slice));
        }
        self.reserved = Some(reserved).filter(|reserved| reserved.slice_start < self.decided_to);
    }

    /// Releases the room that a fill which has ended at `end` did not use.
    pub fn finish(&mut self, tier: &mut MemoryTier, end: u64, is_complete: bool) {
        let Some(ReservedExtent { reservation, .. }) = self.reserved.take() else {
            return;
        };
        // Part of a body can serve ranges, and be completed, only if the whole has a length.
        let is_useful = is_complete || (end > reservation.start && self.object.length().is_some());
        match self.with_extent(reservation, |extent| extent.reserved.end = end) {
            Some(()) if is_useful => tier.resize(reservation.item, end - reservation.start),
            Some(()) => tier.release(reservation.item),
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
