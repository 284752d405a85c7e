//! Detects a sudden change in which items are popular, after which old counts are misleading.
//!
//! Traffic is cut into windows. Each window counts the "regulars" requested in it: items whose
//! counts are high enough that a request is expected. Two windows in a row with far fewer regulars
//! than usual are a shift. Windows are measured in repeated requests, so that a scan of new items
//! is not a shift. They must also have many misses, so that a quiet night of health checks is not a
//! shift either.

use super::access_stats::AccessStats;
use super::forecast::ReuseModel;

#[derive(Default)]
pub struct ShiftDetector {
    window: ShiftWindow,
    /// The repeated requests in a window. Never decreases, or fewer regulars would fit.
    length: usize,
    /// The number of windows so far, decayed like request counts.
    windows: f32,
    /// A moving mean of the regulars in a window.
    mean_regulars: f32,
    last_was_low: bool,
}

#[derive(Default)]
struct ShiftWindow {
    start: u32,
    repeats: usize,
    misses: usize,
    regulars: usize,
}

impl ShiftDetector {
    pub fn record_miss(&mut self) {
        self.window.misses += 1;
    }

    /// Records a request for an item seen before. True if popularity has now shifted.
    pub fn record_repeat(
        &mut self,
        stats: AccessStats,
        model: &ReuseModel,
        resident: usize,
    ) -> bool {
        let now = model.now();
        let elapsed = now.wrapping_sub(self.window.start);
        let regular = stats.count() >= MIN_REGULAR_COUNT.max(REQUESTS_PER_WINDOW * self.windows);
        self.window.regulars += usize::from(regular && stats.age(now) >= elapsed);
        self.window.repeats += 1;
        if self.window.repeats < self.length.max(MIN_WINDOW_LEN) {
            return false;
        }

        let low = self.is_low();
        if low && self.last_was_low {
            *self = Self::default();
            return true;
        }
        if !low {
            self.mean_regulars += 0.1 * (self.window.regulars as f32 - self.mean_regulars);
        }
        self.last_was_low = low;
        self.length = self.window.repeats.max(resident / 2);
        self.windows = (self.windows * (-(elapsed as f32) / model.decay_time()).exp() + 1.0)
            * (self.window.repeats as f32 / self.length as f32);
        self.window = ShiftWindow {
            start: now,
            ..ShiftWindow::default()
        };
        false
    }

    fn is_low(&self) -> bool {
        let (regulars, length) = (self.window.regulars as f32, self.window.repeats as f32);
        // The square root of a count has a standard deviation of at most a half.
        let beyond_chance = self.mean_regulars.sqrt() - regulars.sqrt() > 1.5;
        let regulars_matter = self.mean_regulars > 0.03 * length;
        let costly = self.window.misses as f32 > 0.25 * length;
        regulars < 0.6 * self.mean_regulars && beyond_chance && regulars_matter && costly
    }
}

/// A regular has had this many requests in all, and this many for each window.
const MIN_REGULAR_COUNT: f32 = 16.0;
const REQUESTS_PER_WINDOW: f32 = 0.15;
const MIN_WINDOW_LEN: usize = 400;
