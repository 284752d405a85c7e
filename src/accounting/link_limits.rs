//! What payers' limits need to know of one link, readable without the accounting lock.

use parking_lot::Mutex;

use super::fair_queue::SharedQueue;
use crate::billing::LinkTerms;

/// There is one for each link name, for the life of the process.
#[derive(Default)]
pub struct LinkLimits {
    /// Updated at each tick.
    pub terms: Mutex<LinkTerms>,
    /// Shares the link's `capacity`.
    pub queue: SharedQueue,
}
