//! Splits a capacity between the items and the history of requests.

/// The bytes that a policy may use in all.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    capacity: u64,
    /// The history that is not counted against the capacity.
    allowance: u64,
}

impl Budget {
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            allowance: 1 << 20,
        }
    }

    /// The budget of a cache that sees one item in `parts`.
    pub fn divided_by(self, parts: u64) -> Self {
        Self {
            capacity: self.capacity / parts,
            allowance: self.allowance / parts,
        }
    }

    /// The most that the history may take: 5%, or the allowance if that is more.
    pub fn history_limit(self) -> u64 {
        self.allowance.max(self.capacity / 20)
    }

    /// What a history of this size leaves for the items.
    pub fn room(self, history: u64) -> u64 {
        let charged = history.saturating_sub(self.allowance);
        self.capacity.saturating_sub(charged)
    }
}
