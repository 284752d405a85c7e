//! Keeps a fill's brisk readers together when no tier will have the bytes for one who falls behind.
//!
//! Readers of about one speed drift apart by chance, and each who loses the window buys the rest
//! of the body again.
//!
//! Invariant: the fill loses at most [`PATIENCE`] against a [`BRISK`] pace before it goes on alone.

use std::ops::Range;
use std::time::Duration;

use tokio::time::{Instant, timeout};

use super::buffer::Window;
use crate::store::extents::SLICE;

#[derive(Default)]
pub struct Pace {
    /// The time spent waiting that progress has not yet made up for.
    debt: Duration,
    /// The fill's position at the last call, or the end of a sprint.
    reached: u64,
}

impl Pace {
    /// To be called before each step of a fill, which is at `position`.
    pub async fn wait(&mut self, window: &Window, position: u64) {
        let Some(progress) = position.checked_sub(self.reached) else {
            return;
        };
        let earned = Duration::from_secs_f64(progress as f64 / BRISK);
        (self.debt, self.reached) = (self.debt.saturating_sub(earned), position);
        if !window.has_reader_behind_by(&STRAGGLING) {
            return;
        }
        let start = Instant::now();
        let caught_up = window.until_no_reader_behind_by(&STRAGGLING);
        match timeout(PATIENCE.saturating_sub(self.debt), caught_up).await {
            Ok(()) => self.debt += start.elapsed(),
            // After this sprint, it is too far behind to be waited for.
            Err(_) => (self.debt, self.reached) = (Duration::ZERO, position + STRAGGLING.end),
        }
    }
}

/// How far behind the readers are that a fill waits for.
const STRAGGLING: Range<u64> = 2 * SLICE..4 * SLICE;
/// In bytes a second.
const BRISK: f64 = 16e6;
const PATIENCE: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use bytes::Bytes;

    use super::*;
    use crate::store::fetch_planner::budget::BufferBudget;

    /// How long a fill of [`LENGTH`] takes beside one reader who takes `pause` over each step,
    /// and how far that reader has got by then.
    async fn fill_beside_reader(pause: Duration) -> (Duration, u64) {
        let (window, cursor) = Window::open(0..LENGTH, BufferBudget::new(LENGTH));
        let (start, read) = (Instant::now(), std::cell::Cell::new(0));
        let reader = async {
            loop {
                tokio::time::sleep(pause).await;
                read.update(|read| read + STEP);
                cursor.peek(read.get());
            }
        };
        let fill = async {
            let (mut pace, chunk) = (Pace::default(), Bytes::from(vec![0; STEP as usize]));
            for position in (0..LENGTH).step_by(STEP as usize) {
                pace.wait(&window, position).await;
                window.push(chunk.clone(), u64::MAX);
            }
        };
        tokio::select! {
            () = fill => (start.elapsed(), read.get()),
            () = reader => unreachable!(),
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_brisk_reader_is_waited_for_to_the_end() {
        let (_, read) = fill_beside_reader(Duration::from_millis(2)).await;
        assert!(LENGTH - read <= STRAGGLING.end, "{read}");
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_or_stalled_reader_costs_one_short_wait() {
        for pause in [20, 1_000, 1_000_000].map(Duration::from_millis) {
            let (time, _) = fill_beside_reader(pause).await;
            assert!(time < 2 * PATIENCE, "{pause:?}: {time:?}");
        }
    }

    const LENGTH: u64 = 200 * SLICE;
    const STEP: u64 = 64 * 1024;
}
