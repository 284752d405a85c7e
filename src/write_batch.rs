//! Groups a busy thread's socket writes, by letting its other ready tasks run first.
//!
//! Writes that follow each other find the kernel's network code in the CPU's caches, and wake their
//! readers less often. A lone write gains nothing and costs an extra `epoll_wait`, so after a small
//! batch the thread stops batching for a while.

use std::cell::Cell;

/// Call it just before a request or a response is written.
pub async fn join() {
    if let Some(left) = WRITES_TO_SKIP.get().checked_sub(1) {
        return WRITES_TO_SKIP.set(left);
    }
    BATCH_LEN.set(BATCH_LEN.get().saturating_add(1));
    tokio::task::yield_now().await;
    // Only the first task to resume sees the batch's length.
    if (1..MIN_BATCH_LEN).contains(&BATCH_LEN.take()) {
        WRITES_TO_SKIP.set(SKIP_AFTER_SMALL_BATCH);
    }
}

thread_local! {
    static BATCH_LEN: Cell<u32> = const { Cell::new(0) };
    static WRITES_TO_SKIP: Cell<u32> = const { Cell::new(0) };
}

/// With eight busy connections, batching was measured to gain nothing.
const MIN_BATCH_LEN: u32 = 10;
const SKIP_AFTER_SMALL_BATCH: u32 = 32;

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn writes_wait_only_while_there_are_enough_to_batch() {
        let is_immediate = |_: &u32| join().now_or_never().is_some();
        join().await;
        let skipped = (0..1000).take_while(is_immediate).count();
        assert_eq!(skipped, SKIP_AFTER_SMALL_BATCH as usize);

        join_all((0..MIN_BATCH_LEN).map(|_| join())).await;
        assert!(!is_immediate(&0));
    }
}
