//! Queues hits for the policy, so that a hit does not wait for the memory tier's lock.

use crate::policy::ItemId;
use crate::sharded::Sharded;

#[derive(Default)]
pub struct HitBuffer(Sharded<Vec<ItemId>>);

impl HitBuffer {
    /// Queues a hit, and says whether there are enough to be worth draining.
    pub fn record(&self, item: ItemId) -> bool {
        let mut queue = self.0.local();
        // While the policy is busy, losing a count is better than making a client wait.
        if queue.len() < MAX_QUEUED {
            queue.push(item);
        }
        queue.len() >= BATCH
    }

    pub fn drain(&self, mut each: impl FnMut(ItemId)) {
        for mut queue in self.0.all() {
            queue.drain(..).for_each(&mut each);
        }
    }
}

const BATCH: usize = 64;
const MAX_QUEUED: usize = 4096;
