//! Has mimalloc return freed memory to the system while the process is idle.
//!
//! mimalloc has no timer. A thread frees its empty pages, and returns those that have been free for
//! a second, once in every 10,000 allocations that miss the fast path. The call that does the same
//! at once is `unsafe`, so each worker makes that many allocations instead.

use std::hint::black_box;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::JoinSet;

/// Runs until the runtime stops. It takes each worker about 0.2 ms a second.
pub async fn release_freed_memory() {
    let workers = Handle::current().metrics().num_workers();
    loop {
        tokio::time::sleep(Duration::from_secs(1)).await;
        // A task cannot choose its worker, but idle workers steal from a busy one.
        let tasks = (0..2 * workers).map(|_| async { collect() });
        JoinSet::from_iter(tasks).join_all().await;
    }
}

fn collect() {
    for _ in 0..ALLOCATIONS_PER_COLLECTION {
        drop(black_box(Vec::<u8>::with_capacity(SLOW_PATH_LEN)));
    }
}

/// mimalloc's option `generic_collect`.
const ALLOCATIONS_PER_COLLECTION: usize = 10_000;
/// The fast path is for up to 1 KiB.
const SLOW_PATH_LEN: usize = 2048;
