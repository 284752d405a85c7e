//! The threads that wait for the disk, so that nothing else does.
//!
//! Work queues for as long as the disk makes progress, since the alternative is to pay the origin
//! again. Only work that the disk has not finished in [`DISK_TIMEOUT`] is given up.
//!
//! Invariant: a pool has at most [`MAX_THREADS`] threads, however many files hang.

use std::collections::VecDeque;
use std::hash::Hash;
use std::io;
use std::sync::{Arc, OnceLock, mpsc};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::{Condvar, Mutex};
use tokio::sync::SetOnce;

pub struct DiskThreads {
    name: &'static str,
    state: Mutex<ThreadsState>,
    queued: Condvar,
}

#[derive(Default)]
struct ThreadsState {
    queue: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    /// When each job that is running began.
    running: Vec<Instant>,
    /// When a thread last took a job, or became free to.
    progressed_at: Option<Instant>,
}

/// Jobs of one kind. Callers with equal keys share a job and its result.
pub struct SharedJobs<K, T>(Arc<Mutex<HashMap<K, Arc<DiskJob<T>>>>>);

struct DiskJob<T> {
    started_at: OnceLock<Instant>,
    /// `None` if the job has hung.
    result: SetOnce<Option<T>>,
}

#[derive(Clone, Copy, Debug, PartialEq, thiserror::Error)]
pub enum DiskTimeout {
    #[error("the file has not answered for {DISK_TIMEOUT:?}")]
    JobHung,
    #[error("the disk has not answered for {DISK_TIMEOUT:?}")]
    NoProgress,
}

impl From<DiskTimeout> for io::Error {
    fn from(timeout: DiskTimeout) -> Self {
        Self::new(io::ErrorKind::TimedOut, timeout)
    }
}

impl<K: Clone + Eq + Hash + Send + 'static, T: Clone + Send + Sync + 'static> SharedJobs<K, T> {
    /// Runs `work` on a disk thread, unless a job with this key is already queued or running.
    ///
    /// If the job hangs, one caller's `on_hang` is run before any caller returns.
    pub async fn run(
        &self,
        threads: &Arc<DiskThreads>,
        key: K,
        work: impl FnOnce() -> T + Send + 'static,
        on_hang: impl Fn(),
    ) -> Result<T, DiskTimeout> {
        let job = self.join_or_queue(threads, &key, work);
        loop {
            let progressed_at = threads.add_thread_if_needed();
            let deadline = *job.started_at.get().unwrap_or(&progressed_at) + DISK_TIMEOUT;
            if deadline <= Instant::now() {
                if job.started_at.get().is_some() {
                    self.end(&key, &job, || {
                        on_hang();
                        None
                    });
                }
                if !job.result.initialized() {
                    return Err(DiskTimeout::NoProgress);
                }
            }
            if let Ok(result) = tokio::time::timeout_at(deadline.into(), job.result.wait()).await {
                return result.clone().ok_or(DiskTimeout::JobHung);
            }
        }
    }

    fn join_or_queue(
        &self,
        threads: &DiskThreads,
        key: &K,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Arc<DiskJob<T>> {
        let mut jobs = self.0.lock();
        if let Some(job) = jobs.get(key) {
            return job.clone();
        }
        let job = Arc::new(DiskJob {
            started_at: OnceLock::new(),
            result: SetOnce::new(),
        });
        let mut state = threads.state.lock();
        // Nobody would take it off the queue of a disk that has stopped.
        if state.queue.len() < MAX_QUEUED {
            jobs.insert(key.clone(), job.clone());
            let (jobs, key, job) = (Self(self.0.clone()), key.clone(), job.clone());
            state.queue.push_back(Box::new(move || {
                job.started_at.get_or_init(Instant::now);
                let result = work();
                jobs.end(&key, &job, || Some(result));
            }));
            threads.queued.notify_one();
        } else {
            job.started_at.get_or_init(Instant::now);
        }
        job
    }

    /// Gives the job its result unless it has one, and lets the next caller start a new job.
    fn end(&self, key: &K, job: &Arc<DiskJob<T>>, result: impl FnOnce() -> Option<T>) {
        let mut jobs = self.0.lock();
        if jobs.get(key).is_some_and(|it| Arc::ptr_eq(it, job)) {
            jobs.remove(key);
            let _ = job.result.set(result());
        }
    }
}

impl<K, T> Default for SharedJobs<K, T> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl DiskThreads {
    pub fn new(name: &'static str) -> Arc<Self> {
        Arc::new(Self {
            name,
            state: Mutex::default(),
            queued: Condvar::new(),
        })
    }

    /// Runs `work` on one of the threads, and blocks for at most [`DISK_TIMEOUT`]. Work that has not
    /// begun by then is never run.
    pub fn run_blocking<T: Send + 'static>(
        self: &Arc<Self>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskTimeout> {
        let (sender, result) = mpsc::sync_channel(1);
        let deadline = Instant::now() + DISK_TIMEOUT;
        let mut state = self.state.lock();
        if state.running.len() >= MAX_THREADS {
            return Err(DiskTimeout::NoProgress);
        }
        state.queue.push_back(Box::new(move || {
            if Instant::now() < deadline {
                let _ = sender.send(work());
            }
        }));
        drop(state);
        self.queued.notify_one();
        self.add_thread_if_needed();
        (result.recv_timeout(DISK_TIMEOUT)).map_err(|_| DiskTimeout::JobHung)
    }

    /// Returns when the queue last moved. A thread whose job has hung is replaced.
    fn add_thread_if_needed(self: &Arc<Self>) -> Instant {
        let (mut state, now) = (self.state.lock(), Instant::now());
        let hung = (state.running.iter()).filter(|&&since| since + DISK_TIMEOUT <= now);
        let limit = MAX_THREADS.min(WORKING_THREADS + hung.count());
        let idle = state.threads - state.running.len();
        if state.queue.len() > idle && state.threads < limit {
            let (thread, threads) = (std::thread::Builder::new(), self.clone());
            let spawned = thread.name(self.name.into()).spawn(move || threads.work());
            state.threads += usize::from(spawned.is_ok());
        }
        if state.threads > state.running.len() {
            state.progressed_at = Some(now);
        }
        *state.progressed_at.get_or_insert(now)
    }

    fn work(&self) {
        let mut state = self.state.lock();
        loop {
            if let Some(job) = state.queue.pop_front() {
                let now = Instant::now();
                state.progressed_at = Some(now);
                state.running.push(now);
                parking_lot::MutexGuard::unlocked(&mut state, job);
                let own = state.running.iter().position(|&since| since == now);
                state.running.swap_remove(own.expect("it was added above"));
            } else if self.queued.wait_for(&mut state, IDLE_TIMEOUT).timed_out()
                && state.queue.is_empty()
            {
                state.threads -= 1;
                return;
            }
        }
    }
}

#[cfg(not(test))]
const DISK_TIMEOUT: Duration = Duration::from_secs(10);
#[cfg(test)]
const DISK_TIMEOUT: Duration = Duration::from_secs(1);
/// Enough to keep the queue of an SSD, or of several disks, busy.
const WORKING_THREADS: usize = 16;
const MAX_THREADS: usize = 64;
const MAX_QUEUED: usize = 100_000;
const IDLE_TIMEOUT: Duration = Duration::from_secs(5);

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn work_queues_for_a_slow_disk_for_longer_than_the_timeout() {
        let (threads, jobs) = (DiskThreads::new("test"), SharedJobs::default());
        let slow = |key: usize| {
            let work = move || {
                std::thread::sleep(DISK_TIMEOUT / 20);
                key
            };
            jobs.run(&threads, key, work, || ())
        };
        let keys = 0..WORKING_THREADS * 40;
        let results = join_all(keys.clone().map(slow)).await;
        assert_eq!(results, keys.map(Ok).collect::<Vec<_>>());
        assert_eq!(threads.state.lock().threads, WORKING_THREADS);
    }

    #[tokio::test]
    async fn callers_share_a_hung_job_and_other_work_goes_on_until_every_thread_hangs() {
        let (threads, jobs) = (DiskThreads::new("test"), SharedJobs::default());
        let (gate, started) = (
            Arc::new(parking_lot::RwLock::new(())),
            Arc::new(AtomicUsize::new(0)),
        );
        std::mem::forget(gate.write());
        let hangs = AtomicUsize::new(0);
        let hang = |key: usize| {
            let (gate, started) = (gate.clone(), started.clone());
            let work = move || {
                started.fetch_add(1, Relaxed);
                drop(gate.read());
            };
            jobs.run(&threads, key, work, || _ = hangs.fetch_add(1, Relaxed))
        };

        let results = join_all((0..600).map(|_| hang(0))).await;
        assert!(results.iter().all(|it| *it == Err(DiskTimeout::JobHung)));
        assert_eq!((hangs.load(Relaxed), started.load(Relaxed)), (1, 1));
        assert_eq!(jobs.run(&threads, 0, || (), || ()).await, Ok(()));

        assert!(
            join_all((1..200).map(hang))
                .await
                .iter()
                .all(Result::is_err)
        );
        assert!(threads.state.lock().threads <= MAX_THREADS);
    }
}
