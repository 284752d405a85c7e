//! One item's request statistics, in eight bytes.

#[derive(Clone, Copy, Default)]
pub struct AccessStats {
    /// When the item was last requested. The clock wraps, so an item that is idle for four billion
    /// requests looks recently used for a while.
    last: u32,
    /// The item's request count, exponentially decayed, in sixteenths.
    count: u16,
    class: u8,
    /// A moving mean of log2 of the gaps between its requests, in eighths.
    gaps: u8,
}

impl AccessStats {
    pub const CLASSES: usize = 13;
    pub const GAP_CLASSES: usize = 8;

    pub fn first(now: u32) -> Self {
        Self {
            last: now,
            count: 16,
            class: 0,
            gaps: 0,
        }
    }

    /// The stats after another request. A request's weight decays to 1/e in `decay_time`.
    pub fn after_request(self, now: u32, decay_time: f32) -> Self {
        let gap = self.age(now).max(1) as f32;
        let count = self.count() * (-gap / decay_time).exp() + 1.0;
        let eighths = gap.log2() * 8.0;
        let gaps = match self.class {
            0 => eighths,
            _ => eighths.midpoint(f32::from(self.gaps)),
        };
        Self {
            gaps: gaps as u8,
            ..Self::repeated(now, count)
        }
    }

    /// The stats of an item requested more than once, with unknown gaps between the requests.
    pub fn repeated(now: u32, count: f32) -> Self {
        let octave = ((count - 0.5) as u32).max(1).ilog2() as usize;
        Self {
            last: now,
            count: (count * 16.0 + 0.5) as u16,
            class: (octave + 1).min(Self::CLASSES - 1) as u8,
            // The longest gap class, where the item does not skew other items' observations.
            gaps: u8::MAX,
        }
    }

    pub fn age(self, now: u32) -> u32 {
        now.wrapping_sub(self.last)
    }

    pub fn count(self) -> f32 {
        f32::from(self.count) / 16.0
    }

    /// 0 for an item requested once, then 1 for twice, 2 for up to 4 times, 3 for up to 8.
    pub fn class(self) -> usize {
        usize::from(self.class)
    }

    /// The count in the middle of a class.
    pub fn typical_count(class: usize) -> f64 {
        match class {
            0 => 1.0,
            _ => 0.75 * f64::from(1 << class) + 0.5,
        }
    }

    /// The mean gap between the item's requests, in steps of a factor of eight.
    pub fn gap_class(self) -> usize {
        usize::from(self.gaps / 24).min(Self::GAP_CLASSES - 1)
    }
}
