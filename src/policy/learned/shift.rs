//! Notices when what is popular has changed all at once, so that old counts only mislead.
//!
//! Traffic is cut into windows, and each counts the regulars, items with many requests, that it
//! shares with the window before. Two windows in a row with far fewer than usual are a shift.
//! Windows are measured in repeated requests, so that a scan of new items is not one; and they
//! must be full of misses, so that a quiet night of health checks is not one either.

use super::trail::Trail;

#[derive(Default)]
pub struct Shift {
    window: Window,
    /// The repeated requests in a window. It never shrinks, or fewer regulars would fit.
    length: usize,
    /// A moving mean of the regulars that return in a window.
    usual: f32,
    last_was_low: bool,
}

#[derive(Default)]
struct Window {
    start: u32,
    previous_start: u32,
    repeats: usize,
    misses: usize,
    returned: usize,
}

impl Shift {
    pub fn missed(&mut self) {
        self.window.misses += 1;
    }

    /// Records a request for an item seen before. True if popularity has now shifted.
    pub fn repeated(&mut self, trail: Trail, now: u32, held: usize) -> bool {
        let window = &mut self.window;
        let previous = now.wrapping_sub(window.start)..now.wrapping_sub(window.previous_start);
        window.returned +=
            usize::from(trail.count() >= REGULAR && previous.contains(&trail.age(now)));
        window.repeats += 1;
        self.length = self.length.max(held / 2).max(SHORTEST);
        if window.repeats < self.length {
            return false;
        }

        let low = self.is_low();
        if low && self.last_was_low {
            *self = Self::default();
            return true;
        }
        if !low {
            self.usual += 0.1 * (self.window.returned as f32 - self.usual);
        }
        self.last_was_low = low;
        self.window = Window {
            start: now,
            previous_start: self.window.start,
            ..Window::default()
        };
        false
    }

    fn is_low(&self) -> bool {
        let (returned, length) = (self.window.returned as f32, self.length as f32);
        // The square root of a count has a standard deviation of about a half.
        let beyond_chance = self.usual.sqrt() - returned.sqrt() > 2.0;
        let regulars_matter = self.usual > 0.03 * length;
        let costly = self.window.misses as f32 > 0.25 * length;
        returned < 0.6 * self.usual && beyond_chance && regulars_matter && costly
    }
}

/// The count that makes an item a regular.
const REGULAR: f32 = 16.0;
const SHORTEST: usize = 400;
