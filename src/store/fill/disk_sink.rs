//! Hands to the disk tier the slices of a fill that its policy admits.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::sink::{NotStored, UNKNOWN_LENGTH_ESTIMATE, may_keep_evicting};
use crate::policy::Refusal;
use crate::store::disk::Disk;
use crate::store::disk::admission::{DiskReservation, ReserveRequest, ReserveResult};
use crate::store::extents::{SLICE, slice_end};
use crate::store::object::Object;

pub struct DiskSink {
    pub disk: Arc<Disk>,
    object: Arc<Object>,
    /// Up to here, the policy has decided whether the bytes are stored.
    pub decided_to: u64,
    /// Whether the tier has, or is taking, the bytes of the last decision.
    pub is_storing: bool,
    /// With the start of the slice that is being collected.
    reservation: Option<(DiskReservation, u64)>,
}

impl DiskSink {
    pub fn new(disk: Arc<Disk>, object: Arc<Object>, start: u64) -> Self {
        Self {
            disk,
            object,
            decided_to: start,
            is_storing: false,
            reservation: None,
        }
    }

    pub fn collecting_from(&self) -> Option<u64> {
        self.reservation.as_ref().map(|&(_, start)| start)
    }

    /// Decides whether the start of `rest`, which is all that the fill has yet to bring, is stored.
    pub fn decide(&mut self, rest: Range<u64>, is_first: bool) -> Result<(), NotStored> {
        let all_or_nothing = !self.object.is_sliced();
        let decision = (self.check_storable(&rest, is_first))
            .and_then(|()| self.reserve(rest, is_first, all_or_nothing));
        self.is_storing = decision.is_ok();
        if decision.is_err() && all_or_nothing {
            self.disk.discard(self.object.version);
        }
        if decision.is_err() && (all_or_nothing || decision == Err(NotStored::Purged)) {
            self.decided_to = u64::MAX;
        }
        decision
    }

    /// An object that is useful only as a whole must fit, and must have no slice missing so far.
    fn check_storable(&self, rest: &Range<u64>, is_first: bool) -> Result<(), NotStored> {
        if !self.object.state.lock().indexed {
            return Err(NotStored::Purged);
        }
        if self.object.is_sliced() {
            return Ok(());
        }
        let (used, capacity) = self.disk.used_and_capacity();
        let fits = match rest.end {
            u64::MAX => {
                used + 2 * SLICE <= capacity
                    || may_keep_evicting(&self.object, rest.start, capacity)
            }
            end => end - rest.start <= capacity,
        };
        if !fits {
            Err(NotStored::Refused(Refusal::TooLarge))
        } else if !is_first
            && self
                .disk
                .slice_at(self.object.version, rest.start - 1)
                .is_none()
        {
            Err(NotStored::Refused(Refusal::NotWorthIt))
        } else {
            Ok(())
        }
    }

    fn reserve(
        &mut self,
        rest: Range<u64>,
        is_first: bool,
        all_or_nothing: bool,
    ) -> Result<(), NotStored> {
        let range = rest.start..rest.end.min(slice_end(rest.start));
        let force_admit = self.object.state.lock().force_admit;
        let (result, decided_to) = self.disk.reserve(ReserveRequest {
            version: self.object.version,
            expected: match rest.end {
                u64::MAX if is_first => UNKNOWN_LENGTH_ESTIMATE,
                _ => range.end - range.start,
            },
            range,
            price_key: self.object.price_key,
            all_or_nothing,
            force_admit,
        });
        self.decided_to = decided_to;
        match result {
            ReserveResult::Admitted(reservation) => {
                self.reservation = Some((reservation, rest.start))
            }
            ReserveResult::AlreadyStored => {}
            ReserveResult::Refused(refusal) => return Err(NotStored::Refused(refusal)),
            ReserveResult::Busy => return Err(NotStored::DiskBusy),
        }
        Ok(())
    }

    /// Queues the slice that it was collecting to be written.
    pub fn store(&mut self, slice: Bytes) {
        let Some((reservation, start)) = self.reservation.take() else {
            return;
        };
        self.decided_to = start + slice.len() as u64;
        let metadata = self.object.metadata();
        // Under the lock, so that a purge either finds the slice or has already stopped it.
        let mut state = self.object.state.lock();
        if !state.indexed || (slice.is_empty() && state.length != Some(0)) {
            self.disk.release(reservation);
        } else if self.disk.commit(reservation, slice, &metadata) {
            state.disk = Some(self.disk.clone());
        }
    }

    /// Discards a body that ended before its length was known.
    pub fn finish(&mut self) {
        if let Some((reservation, _)) = self.reservation.take() {
            self.disk.release(reservation);
        }
        if self.object.length().is_none() {
            self.disk.discard(self.object.version);
        }
    }
}
