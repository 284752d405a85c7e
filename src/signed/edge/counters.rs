//! What an edge has verified and refused, for the metrics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::error::VERIFICATION_FAILURES;

#[derive(Default)]
pub struct EdgeCounters {
    refusals: [AtomicU64; VERIFICATION_FAILURES.len()],
    resumptions: AtomicU64,
    verified_bytes: AtomicU64,
}

impl EdgeCounters {
    /// Responses that failed verification, by reason.
    pub fn refusals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        (VERIFICATION_FAILURES.into_iter())
            .zip(self.refusals.iter().map(|count| count.load(Relaxed)))
    }

    /// Downloads that were interrupted and resumed.
    pub fn resumptions(&self) -> u64 {
        self.resumptions.load(Relaxed)
    }

    pub fn verified_bytes(&self) -> u64 {
        self.verified_bytes.load(Relaxed)
    }

    pub(super) fn refused(&self, reason: &str) {
        if let Some(index) = VERIFICATION_FAILURES
            .iter()
            .position(|&known| known == reason)
        {
            self.refusals[index].fetch_add(1, Relaxed);
        }
    }

    pub(super) fn resumed(&self) {
        self.resumptions.fetch_add(1, Relaxed);
    }

    pub(super) fn verified(&self, bytes: usize) {
        self.verified_bytes.fetch_add(bytes as u64, Relaxed);
    }
}
