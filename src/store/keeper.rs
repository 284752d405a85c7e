//! Keeps in memory those parts of a fill that the policy admits.
//!
//! Invariant: room is claimed before the bytes that fill it are kept, so the budget is hard.

use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;

use super::inventory::{Claim, Inventory};
use super::object::Object;
use super::parts::{Part, SLICE, slice_end};
use super::window::Window;
use crate::policy::Refusal;

pub struct Keeper {
    object: Arc<Object>,
    /// Up to here, it is settled whether the bytes are kept.
    pub decided_to: u64,
    keeping: Option<Keeping>,
}

struct Keeping {
    claim: Claim,
    /// Where the slice that is being gathered starts.
    slice_start: u64,
    /// The bytes that the policy is charging for.
    charged: u64,
}

/// Which tiers are offered a fill.
#[derive(Clone, Copy, PartialEq)]
pub enum Custody {
    Both,
    /// For a spare copy of what another farthing keeps.
    Memory,
    Neither,
}

/// Why a storable response is not kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotKept {
    Refused(Refusal),
    Purged,
    DiskBusy,
    HeldElsewhere,
}

impl NotKept {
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

impl Keeper {
    pub fn new(object: Arc<Object>, start: u64) -> Self {
        Self {
            object,
            decided_to: start,
            keeping: None,
        }
    }

    /// Where the slice that it is gathering starts.
    pub fn gathering_from(&self) -> Option<u64> {
        self.keeping.as_ref().map(|keeping| keeping.slice_start)
    }

    /// Settles whether the start of `rest`, which is all that the fill has yet to bring, is kept.
    pub fn decide(
        &mut self,
        inventory: &mut Inventory,
        mut rest: Range<u64>,
    ) -> Result<(), NotKept> {
        if self.object.is_sliced() {
            rest.end = rest.end.min(slice_end(rest.start));
        }
        self.decided_to = rest.end;
        let content = self.object.content.lock();
        if !content.listed {
            return Err(NotKept::Purged);
        }
        let room = match content.parts.vacancy(rest.clone()) {
            Ok(room) => room,
            Err(held_to) => {
                self.decided_to = held_to.min(rest.end);
                return Ok(());
            }
        };
        drop(content);
        self.decided_to = room.end;
        let charged = match room.end {
            u64::MAX => FIRST_GUESS,
            end => end - room.start,
        };
        let claim = inventory
            .claim(&self.object, room, charged)
            .map_err(NotKept::Refused)?;
        self.keeping = Some(Keeping {
            claim,
            slice_start: rest.start,
            charged,
        });
        Ok(())
    }

    /// Makes sure that the part is still there, and is charged for the bytes up to `reached`.
    pub fn make_room(&mut self, inventory: &Mutex<Inventory>, reached: u64) {
        let Some(keeping) = &mut self.keeping else {
            return;
        };
        let (claim, needed) = (keeping.claim, reached - keeping.claim.start);
        if needed > keeping.charged {
            keeping.charged = needed.next_power_of_two().min(needed + SLICE);
            let charged = keeping.charged;
            let mut inventory = inventory.lock();
            match self.with_part(claim, |_| ()) {
                Some(()) if is_endless(needed, inventory.settings.memory) => {
                    inventory.release(claim.item)
                }
                Some(()) => inventory.resize(claim.item, charged),
                None => {}
            }
        }
        if self.with_part(claim, |_| ()).is_none() {
            self.keeping = None;
        }
    }

    /// Moves the slice that ends with `last`, which is not yet in the window, into the part.
    pub fn seal(&mut self, window: &Window, last: &[u8]) {
        let Some(mut keeping) = self.keeping.take() else {
            return;
        };
        let slice = window.copy_from(keeping.slice_start, last);
        keeping.slice_start += slice.len() as u64;
        if !slice.is_empty() {
            self.with_part(keeping.claim, |part| part.push(slice));
        }
        self.keeping = Some(keeping).filter(|keeping| keeping.slice_start < self.decided_to);
    }

    /// Gives back the room that a fill which has ended at `end` did not use.
    pub fn finish(&mut self, inventory: &mut Inventory, end: u64, is_complete: bool) {
        let Some(Keeping { claim, .. }) = self.keeping.take() else {
            return;
        };
        // Part of a body can serve ranges, and be completed, only if the whole has a length.
        let is_useful = is_complete || (end > claim.start && self.object.length().is_some());
        match self.with_part(claim, |part| part.room.end = end) {
            Some(()) if is_useful => inventory.resize(claim.item, end - claim.start),
            Some(()) => inventory.release(claim.item),
            None => {}
        }
    }

    fn with_part<T>(&self, claim: Claim, change: impl FnOnce(&mut Part) -> T) -> Option<T> {
        let mut content = self.object.content.lock();
        let part = content.parts.starting_at(claim.start)?;
        (part.serial == claim.serial).then(|| change(part))
    }
}

/// Whether a body of unknown length is given up, before it pushes everything else out.
pub fn is_endless(so_far: u64, capacity: u64) -> bool {
    so_far > (capacity / 4).max(16 * SLICE)
}

/// What a body of unknown length is taken to weigh when it asks for admission.
pub const FIRST_GUESS: u64 = 8 * 1024;
