//! Keeps the fast readers of a fetch together when no tier will have the bytes that they miss.
//!
//! Readers of about one speed drift apart by chance, and each one that falls out of the buffer
//! fetches the rest of the body again. So the fetch pauses briefly for a reader that lags.
//!
//! Invariant: the fetch falls at most [`MAX_DELAY`] behind [`MIN_READER_RATE`] before it leaves
//! that reader behind.

use std::ops::Range;
use std::time::{Duration, Instant};

#[derive(Default)]
pub struct FillPacer {
    /// The time spent paused that progress has not yet made up for.
    delay: Duration,
    paused_at: Option<Instant>,
    /// The fetch's position at the last call, or the position up to which it will not pause.
    reached: u64,
}

impl FillPacer {
    /// To be called before each step of a fetch that is at `position`.
    pub fn pause_until(
        &mut self,
        position: u64,
        has_laggard: bool,
        now: Instant,
    ) -> Option<Instant> {
        let progress = position.checked_sub(self.reached)?;
        let earned = Duration::from_secs_f64(progress as f64 / MIN_READER_RATE);
        let paused = self.paused_at.take().map_or(Duration::ZERO, |at| now - at);
        (self.delay, self.reached) = (self.delay.saturating_sub(earned) + paused, position);
        if !has_laggard {
            return None;
        }
        if self.delay >= MAX_DELAY {
            // By that position, the reader is too far behind to be waited for.
            (self.delay, self.reached) = (Duration::ZERO, position + LAG_RANGE.end);
            return None;
        }
        self.paused_at = Some(now);
        Some(now + (MAX_DELAY - self.delay))
    }
}

/// How far behind the readers are that a fetch waits for.
pub const LAG_RANGE: Range<u64> = 2 << 20..4 << 20;
/// In bytes a second.
const MIN_READER_RATE: f64 = 16e6;
const MAX_DELAY: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use super::*;

    /// How long a fetch of [`LENGTH`] takes beside one reader that needs `pause` for each step,
    /// and how far that reader has got by then.
    fn fetch_beside_reader(pause: Duration) -> (Duration, u64) {
        let (start, mut pacer) = (Instant::now(), FillPacer::default());
        let (mut now, mut position) = (start, 0_u64);
        let steps = |now: Instant| ((now - start).as_nanos() / pause.as_nanos()) as u32;
        while position < LENGTH {
            let lag = position.saturating_sub(u64::from(steps(now)) * STEP);
            match pacer.pause_until(position, LAG_RANGE.contains(&lag), now) {
                Some(until) => now = until.min(start + pause * (steps(now) + 1)),
                None => position += STEP,
            }
        }
        (now - start, u64::from(steps(now)) * STEP)
    }

    #[test]
    fn a_fast_reader_is_waited_for_to_the_end() {
        let (_, read) = fetch_beside_reader(Duration::from_millis(2));
        assert!(LENGTH - read <= LAG_RANGE.end, "{read}");
    }

    #[test]
    fn a_slow_or_stalled_reader_costs_one_short_wait() {
        for pause in [20, 1_000, 1_000_000].map(Duration::from_millis) {
            let (time, _) = fetch_beside_reader(pause);
            assert!(time < 2 * MAX_DELAY, "{pause:?}: {time:?}");
        }
    }

    const LENGTH: u64 = 200 << 20;
    const STEP: u64 = 64 * 1024;
}
