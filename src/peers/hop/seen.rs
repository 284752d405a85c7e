//! Remembers the tokens that a node has accepted, so that it can reject replays.
//!
//! Invariant: a token that was evicted, for age or for space, is still rejected by its timestamp.

use std::collections::BTreeSet;
use std::time::SystemTime;

use parking_lot::Mutex;

use super::{Refusal, milliseconds};

pub struct Seen(Mutex<Passes>);

struct Passes {
    /// The time and nonce of each accepted token.
    held: BTreeSet<(u64, u64)>,
    /// Tokens up to and including this one are no longer tracked, and are rejected.
    forgotten: (u64, u64),
}

impl Seen {
    /// Tokens from before `start` are rejected, since an earlier process may have accepted them.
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
