//! Splits a capacity between the items and the history of requests.

/// The total bytes that a policy may use.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    capacity: u64,
    /// The bytes of history that do not count against the capacity.
    free_history: u64,
    history_limit: u64,
}

impl Budget {
    /// In memory, the history may take 5%, and its first MiB is free.
    pub fn new(capacity: u64) -> Self {
        Self {
            capacity,
            free_history: MIB,
            history_limit: MIB.max(capacity / 20),
        }
    }

    /// For a disk cache, the history is in memory and does not reduce the items' capacity.
    pub fn on_disk(capacity: u64, history_limit: u64) -> Self {
        let history_limit = MIB.max(history_limit);
        Self {
            capacity,
            free_history: history_limit,
            history_limit,
        }
    }

    /// The budget of a cache that sees one item in `parts`.
    pub fn divided_by(self, parts: u64) -> Self {
        Self {
            capacity: self.capacity / parts,
            free_history: self.free_history / parts,
            history_limit: self.history_limit / parts,
        }
    }

    /// The same limits on the history, with another total.
    pub fn with_capacity(self, capacity: u64) -> Self {
        Self { capacity, ..self }
    }

    /// The most that the history may take.
    pub fn history_limit(self) -> u64 {
        self.history_limit
    }

    /// The bytes left for items when the history has this size.
    pub fn item_capacity(self, history: u64) -> u64 {
        let charged = history.saturating_sub(self.free_history);
        self.capacity.saturating_sub(charged)
    }
}

const MIB: u64 = 1 << 20;
