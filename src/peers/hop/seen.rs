//! Remembers the passes that a node has accepted.
//!
//! Invariant: a pass that has been forgotten, for its age or for room, is refused by its time.

use std::collections::BTreeSet;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::{Refusal, milliseconds};

pub struct Seen(Mutex<Passes>);

struct Passes {
    /// Each is a time and a nonce.
    held: BTreeSet<(u64, u64)>,
    /// Nothing is known of passes up to this one.
    forgotten: (u64, u64),
}

impl Seen {
    /// Passes from before `start` are refused, since an earlier process may have accepted them.
    pub fn since(start: SystemTime) -> Self {
        Self(Mutex::new(Passes {
            held: BTreeSet::new(),
            forgotten: (milliseconds(start), 0),
        }))
    }

    pub(super) fn note(&self, time: u64, nonce: u64, now: u64) -> Result<(), Refusal> {
        if time.abs_diff(now) > SKEW_MILLISECONDS {
            return Err(Refusal::Clock);
        }
        let mut passes = self.0.lock();
        if (time, nonce) <= passes.forgotten || !passes.held.insert((time, nonce)) {
            return Err(Refusal::Replay);
        }
        while let Some(&oldest) = passes.held.first()
            && (passes.held.len() > MOST_HELD || now.saturating_sub(oldest.0) > SKEW_MILLISECONDS)
        {
            passes.held.pop_first();
            passes.forgotten = oldest;
        }
        Ok(())
    }
}

const SKEW_MILLISECONDS: u64 = 30_000;
/// About 6 MB.
pub(super) const MOST_HELD: usize = 200_000;
