//! Collects hits for the policy, so that serving one takes no global lock.

use crate::policy::ItemId;
use crate::striped::Striped;

#[derive(Default)]
pub struct Hits(Striped<Vec<ItemId>>);

impl Hits {
    /// Queues a hit, and says whether there are enough to be worth draining.
    pub fn record(&self, item: ItemId) -> bool {
        let mut queue = self.0.mine();
        // While the policy is busy, losing a count is better than making a client wait.
        if queue.len() < LIMIT {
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
const LIMIT: usize = 4096;
