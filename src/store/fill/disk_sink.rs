//! Hands to the disk tier those slices of a fill that its policy admits.

use std::ops::Range;
use std::sync::Arc;

use super::memory_sink::{self, NotStored, UNKNOWN_LENGTH_ESTIMATE};
use crate::policy::Refusal;
use crate::store::disk::{Disk, DiskReservation, ReserveRequest, ReserveResult};
use crate::store::extents::slice_end;
use crate::store::fetch_planner::buffer::Window;
use crate::store::object::Object;

pub struct DiskSink {
    pub disk: Arc<Disk>,
    object: Arc<Object>,
    /// Up to here, it is settled whether the bytes are kept.
    pub decided_to: u64,
    /// With the start of the slice that is being gathered.
    reservation: Option<(DiskReservation, u64)>,
}

impl DiskSink {
    pub fn new(disk: Arc<Disk>, object: Arc<Object>, start: u64) -> Self {
        Self {
            disk,
            object,
            decided_to: start,
            reservation: None,
        }
    }

    pub fn gathering_from(&self) -> Option<u64> {
        self.reservation.as_ref().map(|&(_, start)| start)
    }

    /// Settles whether the start of `rest`, which is all that the fill has yet to bring, is kept.
    pub fn decide(&mut self, rest: Range<u64>, is_first: bool) -> Result<(), NotStored> {
        let all_or_nothing = !self.object.is_sliced();
        let force_admit = self.object.state.lock().force_admit;
        let decided = self.is_worth_asking(&rest, is_first).and_then(|()| {
            let range = rest.start..rest.end.min(slice_end(rest.start));
            let is_guess = is_first && rest.end == u64::MAX;
            let (verdict, decided_to) = self.disk.reserve(ReserveRequest {
                version: self.object.version,
                expected: if is_guess {
                    UNKNOWN_LENGTH_ESTIMATE
                } else {
                    range.end - range.start
                },
                range,
                price_key: self.object.price_key,
                all_or_nothing,
                force_admit,
            });
            self.decided_to = decided_to;
            match verdict {
                ReserveResult::Admitted(reservation) => {
                    self.reservation = Some((reservation, rest.start))
                }
                ReserveResult::AlreadyStored => {}
                ReserveResult::Refused(refusal) => return Err(NotStored::Refused(refusal)),
                ReserveResult::Busy => return Err(NotStored::DiskBusy),
            }
            Ok(())
        });
        if decided.is_err() && all_or_nothing {
            self.disk.discard(self.object.version);
        }
        if decided.is_err() && (all_or_nothing || decided == Err(NotStored::Purged)) {
            self.decided_to = u64::MAX;
        }
        decided
    }

    fn is_worth_asking(&self, rest: &Range<u64>, is_first: bool) -> Result<(), NotStored> {
        if !self.object.state.lock().indexed {
            return Err(NotStored::Purged);
        }
        if self.object.is_sliced() {
            return Ok(());
        }
        let capacity = self.disk.capacity();
        let is_too_large = match rest.end {
            u64::MAX => memory_sink::is_endless(rest.start, capacity),
            end => end - rest.start > capacity,
        };
        if is_too_large {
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

    /// Queues the slice that ends with `last`, which is not yet in the window.
    pub fn seal(&mut self, window: &Window, last: &[u8]) {
        let Some((reservation, start)) = self.reservation.take() else {
            return;
        };
        let slice = window.copy_from(start, last);
        self.decided_to = start + slice.len() as u64;
        let description = self.object.metadata();
        // Under the lock, so that a purge either finds the slice or has already stopped it.
        let mut state = self.object.state.lock();
        if !state.indexed || (slice.is_empty() && state.length != Some(0)) {
            self.disk.release(reservation);
        } else if self.disk.commit(reservation, slice, &description) {
            state.disk = Some(self.disk.clone());
        }
    }
}
