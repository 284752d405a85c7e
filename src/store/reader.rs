//! Reads a range of an object from wherever its bytes are: a fetch in progress, memory or disk.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;

use super::body_reader::BodyError;
use super::chunk::Chunk;
use super::disk::{MIN_READ, ReadFailure};
use super::fetch_planner::budget::Pressure;
use super::fetch_planner::{FetchPlanner, ReadStep};
use super::memory::body_file::FileRange;
use super::object::{Object, ObjectView};
use super::object_ref::ObjectRef;
use super::planner_handles::{FetchHandle, ReaderHandle, wait};
use super::tiers::Store;
use crate::accounting::FetchReaders;
use crate::policy::ItemId;

pub struct Reader {
    pub(super) handle: ReaderHandle,
    object_ref: ObjectRef,
    /// What is still to be read. The end may be past the end of the body.
    remaining: Range<u64>,
    /// The item that was last read. Its hit has been counted.
    counted: Option<ItemId>,
    /// The end of the last slice that the disk has but could not read.
    unreadable_until: u64,
    takes_files: bool,
}

pub enum Read {
    Data(Bytes),
    /// Only after [`Reader::take_files`].
    File(FileRange),
    End {
        trailers: Option<HeaderMap>,
    },
    /// The caller must send this request, and can then read on.
    Fetch(PlannedFetch),
    /// The next bytes are gone, and cannot be added to this object.
    Refetch {
        failure: Option<BodyError>,
    },
    Failed(BodyError),
}

pub struct PlannedFetch {
    pub handle: FetchHandle,
    pub range: Range<u64>,
    /// Set if this is a retry.
    pub failure: Option<BodyError>,
}

impl Reader {
    pub fn new(store: &Arc<Store>, object: &Arc<Object>, range: Range<u64>) -> Self {
        Self {
            object_ref: ObjectRef::new(store, object),
            handle: ReaderHandle::new(object, range.clone(), &store.buffers),
            remaining: range,
            counted: None,
            unreadable_until: 0,
            takes_files: false,
        }
    }

    /// Changes the range of a reader that has read nothing yet.
    pub fn seek(&mut self, range: Range<u64>) {
        self.remaining = range.clone();
        self.ask(|planner, view| planner.seek(self.handle.id, range, &view));
    }

    /// Says that it reads for another node of the cluster, so that two nodes never wait for each
    /// other.
    pub fn mark_for_cluster(&self) {
        self.ask(|planner, _| planner.mark_for_cluster(self.handle.id));
    }

    /// Says that its bytes go to a socket that can be sent a file.
    pub fn take_files(&mut self) {
        self.takes_files = true;
    }

    /// The clients who are reading the object now.
    pub fn clients(&self) -> &FetchReaders {
        &self.handle.planner.clients
    }

    pub fn object(&self) -> &Arc<Object> {
        &self.object_ref.object
    }

    pub fn remaining(&self) -> Range<u64> {
        self.remaining.clone()
    }

    /// How many bytes have been fetched because of this reader.
    pub fn fetched(&self) -> u64 {
        (self.handle.planner).with(|planner, _| planner.fetched_for(self.handle.id))
    }

    /// Waits at most `join_timeout` for the headers of a request made for another reader.
    pub async fn read(&mut self, join_timeout: Duration) -> Read {
        loop {
            let (id, position) = (self.handle.id, self.remaining.start);
            let progress = self.handle.planner.signals.fetch_progressed.notified();
            let clock = (Instant::now(), join_timeout);
            let data = match self.ask(|planner, view| planner.next_read(id, position, &view, clock))
            {
                ReadStep::Buffered(data) => {
                    drop(progress);
                    Some(data)
                }
                ReadStep::Stored => {
                    drop(progress);
                    match self.read_memory() {
                        Some(Chunk::Bytes(data)) => Some(data),
                        Some(Chunk::File(range)) => return self.read_file(range),
                        None => self.read_disk().await,
                    }
                }
                ReadStep::Wait { until } => {
                    wait(progress, until).await;
                    continue;
                }
                ReadStep::Fetch { id, range, failure } => {
                    let handle = FetchHandle::new(&self.handle.planner, id);
                    if position < self.unreadable_until {
                        self.ask(|planner, _| planner.ignore_stored(id));
                    }
                    return Read::Fetch(PlannedFetch {
                        handle,
                        range,
                        failure,
                    });
                }
                ReadStep::Refetch { failure } => return Read::Refetch { failure },
                ReadStep::Failed(error) => return Read::Failed(error),
                ReadStep::End { trailers } => return Read::End { trailers },
            };
            if let Some(mut data) = data {
                data.truncate((self.remaining.end - position).min(data.len() as u64) as usize);
                // A client that stalls would keep the whole allocation, even after its eviction.
                if let Some(max) = self.object_ref.store.buffers.max_chunk() {
                    data = Bytes::copy_from_slice(&data[..data.len().min(max)]);
                }
                self.remaining.start += data.len() as u64;
                return Read::Data(data);
            }
        }
    }

    /// The request for the first missing bytes of the range. Returns `None` if another reader's
    /// request has brought them, or has shown that the object is outdated.
    pub async fn plan_first_gap(&self, join_timeout: Duration) -> Option<PlannedFetch> {
        while !self.object_ref.object.is_removed() {
            let progress = self.handle.planner.signals.fetch_progressed.notified();
            let clock = (Instant::now(), join_timeout);
            match self.ask(|planner, view| planner.plan_first_gap(self.handle.id, &view, clock))? {
                ReadStep::Wait { until } => wait(progress, until).await,
                ReadStep::Fetch { id, range, failure } => {
                    return Some(PlannedFetch {
                        handle: FetchHandle::new(&self.handle.planner, id),
                        range,
                        failure,
                    });
                }
                _ => break,
            }
        }
        None
    }

    /// Calls the planner, and wakes the fetches that are waiting for their readers.
    fn ask<T>(&self, step: impl FnOnce(&mut FetchPlanner, ObjectView) -> T) -> T {
        let (result, has_fetches) = self.handle.planner.with(|planner, mut view| {
            view.readable_from = self.unreadable_until;
            (step(planner, view), planner.has_fetches())
        });
        if has_fetches {
            self.handle.planner.signals.reader_moved.notify_waiters();
        }
        result
    }

    fn read_memory(&mut self) -> Option<Chunk> {
        let ObjectRef { store, object } = &self.object_ref;
        let (data, item) = object.state.lock().extents.read(self.remaining())?;
        if self.counted.replace(item) != Some(item) {
            store.hit(item);
        }
        Some(data)
    }

    fn read_file(&mut self, range: FileRange) -> Read {
        let buffers = &self.object_ref.store.buffers;
        // A client that stalls would keep the whole slice, even after its eviction.
        let max = buffers.max_chunk();
        if self.takes_files && max.is_none() {
            self.remaining.start += range.len() as u64;
            return Read::File(range);
        }
        match range.slice(0..max.unwrap_or(usize::MAX)).read() {
            Ok(data) => {
                self.remaining.start += data.len() as u64;
                Read::Data(buffers.charge(data))
            }
            Err(error) => Read::Failed(Arc::new(error)),
        }
    }

    async fn read_disk(&mut self) -> Option<Bytes> {
        let ObjectRef { store, object } = &self.object_ref;
        let (version, Range { start, mut end }) = (object.version, self.remaining());
        let disk = object.state.lock().disk.clone()?;
        let (slice_end, item) = disk.slice_at(version, start)?;
        if self.counted.replace(item) != Some(item) {
            disk.hit(item);
        }
        if store.buffers.pressure() == Pressure::Critical {
            end = end.min((start + 1).next_multiple_of(MIN_READ));
        }
        let reading = store.buffers.hold(end.min(slice_end) - start);
        let chunk = disk.read(version, start..end).await;
        drop(reading);
        if let Err(ReadFailure::Unavailable) = chunk {
            self.unreadable_until = slice_end;
        }
        let chunk = chunk.ok()?;
        let range = chunk.range();
        let promote = || {
            store
                .memory()
                .promote(object, range, || chunk.bytes.clone())
        };
        let promoted = chunk.is_whole_slice.then(promote).flatten();
        if let Some(slice) = promoted.as_ref().filter(|_| self.takes_files) {
            store.move_to_file(object, chunk.start, slice);
        }
        let on_heap = promoted.filter(|_| !self.takes_files);
        let bytes = on_heap.unwrap_or_else(|| store.buffers.charge(chunk.bytes));
        Some(bytes.slice((start - chunk.start) as usize..))
    }
}
