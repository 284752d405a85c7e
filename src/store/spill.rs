//! Hands to the disk tier those slices of a fill that its policy admits.

use std::ops::Range;
use std::sync::Arc;

use super::disk::{Claim, Disk, Proposal, Verdict};
use super::keeper::{self, FIRST_GUESS, NotKept};
use super::object::Object;
use super::parts::slice_end;
use super::window::Window;
use crate::policy::Refusal;

pub struct Spill {
    pub disk: Arc<Disk>,
    object: Arc<Object>,
    /// Up to here, it is settled whether the bytes are kept.
    pub decided_to: u64,
    /// With the start of the slice that is being gathered.
    claim: Option<(Claim, u64)>,
}

impl Spill {
    pub fn new(disk: Arc<Disk>, object: Arc<Object>, start: u64) -> Self {
        Self {
            disk,
            object,
            decided_to: start,
            claim: None,
        }
    }

    pub fn gathering_from(&self) -> Option<u64> {
        self.claim.as_ref().map(|&(_, start)| start)
    }

    /// Settles whether the start of `rest`, which is all that the fill has yet to bring, is kept.
    pub fn decide(&mut self, rest: Range<u64>, is_first: bool) -> Result<(), NotKept> {
        let all_or_nothing = !self.object.is_sliced();
        let is_vouched_for = self.object.content.lock().is_vouched_for;
        let decided = self.is_worth_asking(&rest, is_first).and_then(|()| {
            let range = rest.start..rest.end.min(slice_end(rest.start));
            let is_guess = is_first && rest.end == u64::MAX;
            let (verdict, decided_to) = self.disk.claim(Proposal {
                version: self.object.version,
                expected: if is_guess {
                    FIRST_GUESS
                } else {
                    range.end - range.start
                },
                range,
                route: self.object.route,
                all_or_nothing,
                is_vouched_for,
            });
            self.decided_to = decided_to;
            match verdict {
                Verdict::Admitted(claim) => self.claim = Some((claim, rest.start)),
                Verdict::AlreadyHeld => {}
                Verdict::Refused(refusal) => return Err(NotKept::Refused(refusal)),
                Verdict::Busy => return Err(NotKept::DiskBusy),
            }
            Ok(())
        });
        if decided.is_err() && all_or_nothing {
            self.disk.discard(self.object.version);
        }
        if decided.is_err() && (all_or_nothing || decided == Err(NotKept::Purged)) {
            self.decided_to = u64::MAX;
        }
        decided
    }

    fn is_worth_asking(&self, rest: &Range<u64>, is_first: bool) -> Result<(), NotKept> {
        if !self.object.content.lock().listed {
            return Err(NotKept::Purged);
        }
        if self.object.is_sliced() {
            return Ok(());
        }
        let capacity = self.disk.capacity();
        let is_too_large = match rest.end {
            u64::MAX => keeper::is_endless(rest.start, capacity),
            end => end - rest.start > capacity,
        };
        if is_too_large {
            Err(NotKept::Refused(Refusal::TooLarge))
        } else if !is_first
            && self
                .disk
                .slice_at(self.object.version, rest.start - 1)
                .is_none()
        {
            Err(NotKept::Refused(Refusal::NotWorthIt))
        } else {
            Ok(())
        }
    }

    /// Queues the slice that ends with `last`, which is not yet in the window.
    pub fn seal(&mut self, window: &Window, last: &[u8]) {
        let Some((claim, start)) = self.claim.take() else {
            return;
        };
        let slice = window.copy_from(start, last);
        self.decided_to = start + slice.len() as u64;
        let description = self.object.description();
        // Under the lock, so that a purge either finds the slice or has already stopped it.
        let mut content = self.object.content.lock();
        if !content.listed || (slice.is_empty() && content.length != Some(0)) {
            self.disk.release(claim);
        } else if self.disk.fulfil(claim, slice, &description) {
            content.disk = Some(self.disk.clone());
        }
    }
}
