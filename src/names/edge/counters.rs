//! What an edge has verified and refused, for the metrics.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::fault::FORGERIES;

#[derive(Default)]
pub struct Counters {
    refusals: [AtomicU64; FORGERIES.len()],
    resumptions: AtomicU64,
    verified_bytes: AtomicU64,
}

impl Counters {
    /// Responses that failed verification, by reason.
    pub fn refusals(&self) -> impl Iterator<Item = (&'static str, u64)> {
        (FORGERIES.into_iter()).zip(self.refusals.iter().map(|count| count.load(Relaxed)))
    }

    /// Downloads that were interrupted and resumed.
    pub fn resumptions(&self) -> u64 {
        self.resumptions.load(Relaxed)
    }

    pub fn verified_bytes(&self) -> u64 {
        self.verified_bytes.load(Relaxed)
    }

    pub(super) fn refused(&self, reason: &str) {
        if let Some(index) = FORGERIES.iter().position(|&known| known == reason) {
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
