//! Moves one response body to the object's planner for its readers, and to the tiers that store it.
//!
//! Invariant: a slice is stored before any reader sees its last byte, so a client that has received
//! a whole body will find it in the cache.

mod disk_sink;
mod memory_sink;
pub mod sink;

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;

use self::disk_sink::DiskSink;
use self::memory_sink::MemorySink;
use self::sink::{NotStored, StoreIn};
use super::body_reader::BodyReader;
use super::extents::slice_end;
use super::fetch_planner::budget::Pressure;
use super::fetch_planner::{Ending, FetchId, FetchPlanner, FetchStep, FetchTerms, SinkStatus};
use super::memory::MemoryTier;
use super::object::Object;
use super::planner_handles::{FetchHandle, wait};
use super::tiers::Store;
use crate::accounting::FetchReaders;

pub struct Fill {
    /// Whether its first slice is being stored.
    pub stored: Result<(), NotStored>,
    store: Arc<Store>,
    object: Arc<Object>,
    fetch: FetchHandle,
    /// What is still to come. The end is `u64::MAX` if the length is unknown.
    remaining: Range<u64>,
    memory: MemorySink,
    disk: Option<DiskSink>,
    /// How much of one body the memory tier can be expected to hold at a time.
    memory_retention: u64,
    for_sendfile: bool,
    is_finished: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("the origin sent more or fewer bytes than the range that it announced")]
struct WrongLength;

impl Fill {
    /// Offers the first slice to the tiers, and tells the planner that the response has arrived.
    pub(super) fn begin(
        store: &Arc<Store>,
        memory_tier: &mut MemoryTier,
        fetch: FetchHandle,
        terms: FetchTerms,
        store_in: StoreIn,
        for_sendfile: bool,
    ) -> Self {
        let (object, range) = (fetch.planner.object.clone(), terms.range.clone());
        object.state.lock().fills += 1;
        let mut memory = MemorySink::new(object.clone(), range.start);
        let disk = store.disk.clone().filter(|_| store_in == StoreIn::Both);
        let mut disk = disk.map(|disk| DiskSink::new(disk, object.clone(), range.start));
        let in_memory = if store_in == StoreIn::Neither {
            memory.decided_to = u64::MAX;
            Err(NotStored::StoredElsewhere)
        } else {
            memory.decide(memory_tier, range.clone())
        };
        let on_disk = disk.as_mut().map(|disk| disk.decide(range.clone(), true));
        let fill = Self {
            stored: in_memory.or_else(|why| on_disk.unwrap_or(Err(why))),
            store: store.clone(),
            object,
            fetch,
            remaining: range,
            memory,
            disk,
            memory_retention: memory_tier.settings.memory / 4 * 3,
            for_sendfile,
            is_finished: false,
        };
        fill.tell(|planner, id| planner.response_arrived(id, terms, fill.sinks()));
        fill
    }

    /// The clients who are reading the object now.
    pub fn clients(&self) -> Arc<FetchReaders> {
        self.fetch.planner.clients.clone()
    }

    /// Runs to the end of the body, or until the planner stops it. Returns the number of bytes
    /// that were fetched and that nobody read.
    pub async fn run(mut self, mut body: BodyReader) -> u64 {
        match self.copy(&mut body).await {
            Ok(last) => {
                let trailers = body.trailers;
                self.finish(last, Ending::Complete { trailers })
            }
            Err(ending) => self.finish(Bytes::new(), ending),
        }
    }

    /// Publishes all but the last chunk, which it returns once the body has ended as announced.
    async fn copy(&mut self, body: &mut BodyReader) -> Result<Bytes, Ending> {
        while !self.remaining.is_empty() {
            if !self.receive(body).await? {
                return match self.remaining.end {
                    u64::MAX => Ok(Bytes::new()),
                    _ => Err(self.length_mismatch()),
                };
            }
            self.decide().await;
            let position = self.remaining.start;
            let memory_end = slice_end(position).min(self.memory.decided_to);
            let disk_end = self.disk.as_ref().map_or(u64::MAX, |disk| disk.decided_to);
            let chunk = body.take(memory_end.min(disk_end) - position);
            let reached = position + chunk.len() as u64;
            (self.fetch.planner).with(|it, _| it.count_fetched(self.fetch.id, reached - position));
            self.memory.make_room(&self.store.memory, reached);
            if reached == self.remaining.end {
                return self.expect_end(body, chunk).await;
            }
            let is_disk_due = reached == disk_end || self.should_flush_early(reached);
            self.store_slices(&chunk, reached == memory_end, is_disk_due);
            self.publish(chunk);
        }
        self.expect_end(body, Bytes::new()).await
    }

    /// Waits until the planner wants more and it has arrived. Returns false at the end of the body.
    async fn receive(&self, body: &mut BodyReader) -> Result<bool, Ending> {
        let (planner, id) = (&self.fetch.planner, self.fetch.id);
        loop {
            let moved = planner.signals.reader_moved.notified();
            let left = planner.signals.reader_left.notified();
            let (sinks, now) = (self.sinks(), Instant::now());
            match planner.with(|planner, view| planner.next_fetch_step(id, sinks, &view, now)) {
                FetchStep::Continue => tokio::select! {
                    biased;
                    has_more = body.has_more() => return Ok(has_more?),
                    () = left => {}
                },
                FetchStep::Pause { until } => wait(moved, until).await,
                FetchStep::Stop => return Err(Ending::Stopped),
            }
        }
    }

    /// Asks each tier that has not yet decided whether it stores the next byte.
    async fn decide(&mut self) {
        let rest = self.remaining.clone();
        if self.memory.decided_to == rest.start {
            let _ = self.memory.decide(&mut self.store.memory(), rest.clone());
        }
        if let Some(sink) = self.disk.as_mut().filter(|it| it.decided_to == rest.start) {
            sink.disk.wait_for_backlog().await;
            let _ = sink.decide(rest, false);
        }
    }

    /// Gives the chosen tiers the slices that they are collecting, which end with `last`.
    fn store_slices(&mut self, last: &[u8], to_memory: bool, to_disk: bool) {
        let memory_from = self.memory.collecting_from().filter(|_| to_memory);
        let disk_from = self.disk_collecting_from().filter(|_| to_disk);
        let for_memory = memory_from.map(|start| self.copy_slice(start, last));
        let for_disk = match disk_from == memory_from {
            true => for_memory.clone(),
            false => disk_from.map(|start| self.copy_slice(start, last)),
        };
        if let Some((start, slice)) = memory_from.zip(for_memory) {
            self.memory.store(slice.clone());
            if self.for_sendfile {
                self.store.move_to_file(&self.object, start, &slice);
            }
        }
        if let Some((sink, slice)) = self.disk.as_mut().zip(for_disk) {
            sink.store(slice);
        }
        if memory_from.or(disk_from).is_some() {
            let end = self.sinks().collecting_from.unwrap_or(self.remaining.start);
            self.tell(|planner, id| planner.stored_up_to(id, end));
        }
    }

    /// The buffered bytes from `start` on and then `last`, in an allocation of exactly that size.
    fn copy_slice(&self, start: u64, last: &[u8]) -> Bytes {
        let (planner, id) = (&self.fetch.planner, self.fetch.id);
        let chunks = planner.with(|planner, _| planner.buffered_from(id, start));
        let parts: Vec<_> = chunks.iter().map(|it| &it[..]).chain([last]).collect();
        parts.concat().into()
    }

    /// A slice that is collected for the disk alone is outside `cache.memory`. When many fills
    /// collect at once, they write shorter slices.
    fn should_flush_early(&self, reached: u64) -> bool {
        (self.disk_collecting_from()).is_some_and(|start| reached - start >= SHORT_SLICE)
            && self.memory.collecting_from().is_none()
            && self.store.buffers.pressure() == Pressure::Critical
    }

    async fn expect_end(&self, body: &mut BodyReader, last: Bytes) -> Result<Bytes, Ending> {
        match body.has_more().await? {
            true => Err(self.length_mismatch()),
            false => Ok(last),
        }
    }

    fn sinks(&self) -> SinkStatus {
        let starts = [self.memory.collecting_from(), self.disk_collecting_from()];
        SinkStatus {
            collecting_from: starts.into_iter().flatten().min(),
            retention: match &self.disk {
                Some(disk) if disk.is_storing => u64::MAX,
                _ if self.memory.is_storing => self.memory_retention,
                _ => 0,
            },
        }
    }

    fn disk_collecting_from(&self) -> Option<u64> {
        self.disk.as_ref().and_then(DiskSink::collecting_from)
    }

    fn publish(&mut self, chunk: Bytes) {
        self.remaining.start += chunk.len() as u64;
        self.tell(|planner, id| planner.push(id, chunk, self.sinks()));
    }

    /// Reports to the planner, and wakes the readers.
    fn tell(&self, report: impl FnOnce(&mut FetchPlanner, FetchId)) {
        let planner = &self.fetch.planner;
        planner.with(|planner, _| report(planner, self.fetch.id));
        planner.signals.fetch_progressed.notify_waiters();
    }

    fn finish(&mut self, last: Bytes, ending: Ending) -> u64 {
        self.is_finished = true;
        let end = self.remaining.start + last.len() as u64;
        let is_complete = matches!(ending, Ending::Complete { .. });
        // Until the length is known, nothing shows a reader whether a stored part is the whole.
        let learns_length = is_complete && self.remaining.end == u64::MAX;
        if learns_length || self.object.length().is_some() {
            self.store_slices(&last, true, !learns_length);
        }
        if learns_length {
            self.object.state.lock().length = Some(end);
            let mut memory_tier = self.store.memory();
            memory_tier.record_late_miss(&self.object, end);
            memory_tier.update_head(&self.object, self.object.head().with_length(end).into());
            drop(memory_tier);
            self.store_slices(&last, false, true);
        }
        self.disk.iter_mut().for_each(DiskSink::finish);
        let mut memory_tier = self.store.memory();
        self.memory.finish(&mut memory_tier, end, is_complete);
        self.object.state.lock().fills -= 1;
        memory_tier.collect(&self.object);
        drop(memory_tier);

        if !last.is_empty() {
            self.publish(last);
        }
        self.fetch.end(ending)
    }

    /// Nothing that such an origin sent can be trusted to be at the position that it claimed.
    fn length_mismatch(&self) -> Ending {
        self.store.memory().remove_object(&self.object);
        Ending::Failed(Arc::new(WrongLength))
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        if !self.is_finished {
            self.finish(Bytes::new(), Ending::Stopped);
        }
    }
}

const SHORT_SLICE: u64 = 128 * 1024;
