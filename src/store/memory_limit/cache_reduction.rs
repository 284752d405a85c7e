//! Decides how much of its size the memory cache gives up to memory that nothing reserves.
//!
//! Heap fragmentation and large tables can take more than the plan allows for them. They do not go
//! away as a flood does, so without this, transfers would be refused until the process restarted.

use crate::config::MemoryPlan;

/// What the process would use with a full cache, in bytes.
#[derive(Clone, Copy)]
pub struct MemoryUse {
    pub measured: u64,
    /// By the plan and the reservations.
    pub promised: u64,
}

impl MemoryUse {
    pub fn expected(self) -> u64 {
        self.measured.max(self.promised)
    }
}

/// Moves the reduction by one step. The steps are small, since freed memory shows only later.
pub fn next_reduction(plan: &MemoryPlan, reduction: u64, usage: MemoryUse) -> u64 {
    let target = usage.promised.max(plan.limit - plan.headroom / 2);
    let step = (plan.cache / 64).min(plan.headroom / 32);
    let next = if usage.measured > target {
        reduction + step
    } else if usage.measured + plan.headroom / 10 < target {
        reduction.saturating_sub(step)
    } else {
        reduction
    };
    next.min(plan.cache / 2)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::ProxyConfig;

    /// The reduction after two minutes, in MiB. The limit is 150 MiB, of which 40 are headroom.
    fn settle(from: u64, reserved: u64, unreserved: u64) -> u64 {
        let config = ProxyConfig::parse(
            "limits.memory = '150MiB'\ncache.memory = '64MiB'",
            ".".as_ref(),
        );
        let plan = config.unwrap().memory_plan().unwrap();
        let promised = plan.limit - plan.headroom + (reserved << 20);
        let step = |reduction, _| {
            let measured = promised + (unreserved << 20) - reduction;
            next_reduction(&plan, reduction, MemoryUse { measured, promised })
        };
        (0..120).fold(from << 20, step) >> 20
    }

    #[test]
    fn the_cache_shrinks_until_half_the_headroom_is_free_and_at_most_by_half() {
        assert_eq!(settle(0, 0, 19), 0);
        assert_eq!(settle(0, 0, 33), 13);
        assert_eq!(settle(0, 0, 100), 32);
    }

    #[test]
    fn transfers_that_have_reserved_their_memory_evict_nothing() {
        assert_eq!(settle(0, 35, 0), 0);
    }

    #[test]
    fn the_cache_grows_back_when_memory_is_free_again() {
        assert_eq!(settle(32, 0, 33), 17);
        assert_eq!(settle(32, 0, 5), 0);
    }
}
