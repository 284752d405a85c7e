//! Registers readers and fetches with an object's planner, and wakes the tasks that wait on it.
//!
//! Invariant: the planner is told when a handle is dropped, so nothing waits for a cancelled task.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use tokio::sync::futures::Notified;

use super::body_reader::BodyError;
use super::fetch_planner::budget::BufferBudget;
use super::fetch_planner::{Ending, FetchId, FetchPlanner, ReaderId};
use super::object::{Object, ObjectView, PlannerSignals, Transfers};
use crate::accounting::FetchReaders;

/// Access to the planner of an object. Its owner must have a reader or a fetch registered there.
#[derive(Clone)]
pub(super) struct PlannerRef {
    pub object: Arc<Object>,
    pub signals: Arc<PlannerSignals>,
    pub clients: Arc<FetchReaders>,
}

/// A registered reader. The fetches that it follows go on, and buffer its bytes, while it exists.
pub struct ReaderHandle {
    pub(super) planner: PlannerRef,
    pub(super) id: ReaderId,
}

/// A fetch that the planner has started. Dropping it stops the fetch.
pub struct FetchHandle {
    pub(super) planner: PlannerRef,
    pub(super) id: FetchId,
    has_ended: bool,
}

impl PlannerRef {
    /// Runs `step` under the object's lock. The planner is freed if that leaves it idle.
    pub fn with<T>(&self, step: impl FnOnce(&mut FetchPlanner, ObjectView) -> T) -> T {
        let mut state = self.object.state.lock();
        let mut transfers = (state.transfers.take()).expect("a handle keeps the planner in use");
        let result = step(&mut transfers.planner, self.object.view(&state));
        state.transfers = Some(transfers).filter(|transfers| !transfers.planner.is_idle());
        result
    }
}

impl ReaderHandle {
    pub(super) fn new(
        object: &Arc<Object>,
        wanted: Range<u64>,
        budget: &Arc<BufferBudget>,
    ) -> Self {
        let mut state = object.state.lock();
        let mut transfers = state.transfers.take().unwrap_or_else(|| {
            Box::new(Transfers {
                planner: FetchPlanner::new(budget.clone()),
                signals: Arc::default(),
                clients: Arc::default(),
            })
        });
        let id = transfers.planner.add_reader(wanted, &object.view(&state));
        let planner = PlannerRef {
            object: object.clone(),
            signals: transfers.signals.clone(),
            clients: transfers.clients.clone(),
        };
        state.transfers = Some(transfers);
        Self { planner, id }
    }
}

impl Drop for ReaderHandle {
    fn drop(&mut self) {
        let has_fetches = self.planner.with(|planner, _| {
            planner.remove_reader(self.id);
            planner.has_fetches()
        });
        if has_fetches {
            self.planner.signals.reader_moved.notify_waiters();
            self.planner.signals.reader_left.notify_waiters();
        }
    }
}

impl FetchHandle {
    pub(super) fn new(planner: &PlannerRef, id: FetchId) -> Self {
        Self {
            planner: planner.clone(),
            id,
            has_ended: false,
        }
    }

    /// Reports that no usable response arrived.
    pub fn fail(mut self, error: BodyError) {
        self.end(Ending::Failed(error));
    }

    /// Returns the number of bytes that were fetched and that nobody read.
    pub(super) fn end(&mut self, ending: Ending) -> u64 {
        self.has_ended = true;
        let unread = (self.planner).with(|planner, _| planner.end_fetch(self.id, ending));
        self.planner.signals.fetch_progressed.notify_waiters();
        // The readers of this fetch may now follow another.
        self.planner.signals.reader_moved.notify_waiters();
        unread
    }
}

impl Drop for FetchHandle {
    fn drop(&mut self) {
        if !self.has_ended {
            self.end(Ending::Stopped);
        }
    }
}

/// Waits for `signal`, but no longer than `until`.
pub(super) async fn wait(signal: Notified<'_>, until: Option<Instant>) {
    match until {
        Some(until) => _ = tokio::time::timeout_at(until.into(), signal).await,
        None => signal.await,
    }
}
