//! One value for each thread, so that threads do not wait for each other.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use parking_lot::{Mutex, MutexGuard};

pub struct Sharded<T>(Box<[Shard<T>]>);

/// Aligned so that two threads never write to one cache line.
#[derive(Default)]
#[repr(align(128))]
struct Shard<T>(Mutex<T>);

impl<T> Sharded<T> {
    /// The calling thread's value.
    pub fn local(&self) -> MutexGuard<'_, T> {
        self.get(self.local_index())
    }

    pub fn local_index(&self) -> usize {
        static THREADS: AtomicUsize = AtomicUsize::new(0);
        thread_local! {
            static THREAD: usize = THREADS.fetch_add(1, Ordering::Relaxed);
        }
        THREAD.with(|thread| thread % self.0.len())
    }

    /// The value of the thread that [`Self::local_index`] gave `index` to.
    pub fn get(&self, index: usize) -> MutexGuard<'_, T> {
        self.0[index].0.lock()
    }

    /// Locks each value in turn, starting with the calling thread's.
    pub fn all(&self) -> impl Iterator<Item = MutexGuard<'_, T>> {
        let (before, after) = self.0.split_at(self.local_index());
        after.iter().chain(before).map(|shard| shard.0.lock())
    }
}

impl<T: Default> Default for Sharded<T> {
    fn default() -> Self {
        // Each query reads several files, and there may be thousands of these.
        static THREADS: LazyLock<usize> =
            LazyLock::new(|| std::thread::available_parallelism().map_or(1, usize::from));
        Self((0..*THREADS).map(|_| Shard::default()).collect())
    }
}
