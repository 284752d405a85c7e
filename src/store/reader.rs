//! Reads a range of an object from wherever its bytes are: a fetch in progress, memory or disk.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::body_reader::BodyError;
use super::disk::MIN_READ;
use super::disk_lookup::DISK_TIMEOUT;
use super::fetch_planner::buffer::{Cursor, Ending, Peek};
use super::object::Object;
use super::object_ref::ObjectRef;
use super::tiers::Store;
use crate::policy::ItemId;

pub struct Reader {
    lease: ObjectRef,
    /// What is still to be read.
    left: Range<u64>,
    cursor: Option<Cursor>,
    /// The item that was last read, which has had its hit counted.
    counted: Option<ItemId>,
}

pub enum Read {
    Data(Bytes),
    End {
        trailers: Option<HeaderMap>,
    },
    /// The next bytes are nowhere. Once they are on their way, reading can go on.
    Gap {
        range: Range<u64>,
        /// What became of the fetch that was to bring them, if it failed.
        failure: Option<BodyError>,
    },
}

/// The disk has the bytes, and did not give them.
struct Unreadable;

impl Reader {
    /// `range` may end past the end of the body.
    pub fn new(store: &Arc<Store>, object: &Arc<Object>, range: Range<u64>) -> Self {
        let object_ref = ObjectRef::new(store, object);
        // A fill stops when it has no readers, so this one says early that it is coming.
        let cursor = object.follow(&object.state.lock(), range.clone());
        Self {
            lease: object_ref,
            left: range,
            cursor,
            counted: None,
        }
    }

    /// Reads from this fetch when it gets there, however far the fetch has to run for that.
    pub fn follow(&mut self, cursor: Cursor) {
        self.cursor = Some(cursor);
    }

    pub fn left(&self) -> Range<u64> {
        self.left.clone()
    }

    pub async fn read(&mut self) -> Read {
        let mut failure = None;
        while !self.left.is_empty() {
            let position = self.left.start;
            // Bytes go from the window to the tiers, never back, so they are sought in that order.
            let peek = self.cursor.as_ref().map(|cursor| cursor.peek(position));
            if let Some(Peek::Data(data)) = peek {
                return self.advance(data);
            }
            let held = match self.read_memory() {
                Some(data) => Ok(Some(data)),
                None => self.read_disk().await,
            };
            if let Ok(Some(data)) = held {
                return self.advance(data);
            }
            match (peek, &self.cursor) {
                (Some(Peek::Coming), Some(cursor)) => {
                    cursor.arrival(position).await;
                    continue;
                }
                (Some(Peek::Ended(Ending::Complete { trailers })), _)
                    if self.lease.object.length() == Some(position) =>
                {
                    return Read::End { trailers };
                }
                (Some(Peek::Ended(Ending::Failed(why))), _) => failure = Some(why),
                _ => {}
            }
            if let Some(range) = self.look_again(held.is_ok()) {
                return Read::Gap { range, failure };
            }
        }
        Read::End { trailers: None }
    }

    /// Turns to another fetch, if one is bringing the next bytes. Otherwise gives the gap.
    fn look_again(&mut self, trusts_disk: bool) -> Option<Range<u64>> {
        self.cursor = None;
        let object = &self.lease.object;
        let state = object.state.lock();
        self.left.end = state.clip(self.left.end);
        let left = self.left.clone();
        if trusts_disk {
            self.cursor = object.follow(&state, left.clone());
        }
        let is_held =
            trusts_disk && object.stored_until(&state, left.start..left.start + 1) > left.start;
        (self.cursor.is_none() && !is_held && !left.is_empty()).then(|| object.gap(&state, left))
    }

    fn read_memory(&mut self) -> Option<Bytes> {
        let (data, item) = self
            .lease
            .object
            .state
            .lock()
            .extents
            .read(self.left.start)?;
        if self.counted.replace(item) != Some(item) {
            self.lease.store.hit(item);
        }
        // A client that stalls would keep the whole slice alive, after its eviction too.
        if self.lease.store.buffers.is_overdrawn() {
            return Some(Bytes::copy_from_slice(
                &data[..data.len().min(MIN_READ as usize)],
            ));
        }
        self.lease.store.sendfile.record_read(&data);
        Some(data)
    }

    async fn read_disk(&mut self) -> Result<Option<Bytes>, Unreadable> {
        let ObjectRef { store, object } = &self.lease;
        let (version, position) = (object.version, self.left.start);
        let disk = object.state.lock().disk.clone();
        let Some(((_, item), disk)) =
            disk.and_then(|disk| Some((disk.slice_at(version, position)?, disk)))
        else {
            return Ok(None);
        };
        if self.counted.replace(item) != Some(item) {
            disk.hit(item);
        }
        let wanted = match store.buffers.is_overdrawn() {
            true => position..self.left.end.min((position + 1).next_multiple_of(MIN_READ)),
            false => self.left.clone(),
        };
        let read = tokio::task::spawn_blocking(move || disk.read(version, wanted));
        let Ok(Ok(Some(chunk))) = tokio::time::timeout(DISK_TIMEOUT, read).await else {
            // If the slice was dropped, another reader may already be fetching it.
            let is_gone =
                object.stored_until(&object.state.lock(), position..position + 1) == position;
            return if is_gone { Ok(None) } else { Err(Unreadable) };
        };
        let is_promoted =
            chunk.is_whole_slice && store.memory().promote(object, chunk.start, &chunk.bytes);
        let bytes = if is_promoted {
            chunk.bytes
        } else {
            store.buffers.charge(chunk.bytes)
        };
        Ok(Some(bytes.slice((position - chunk.start) as usize..)))
    }

    fn advance(&mut self, mut data: Bytes) -> Read {
        let left = self.left.end - self.left.start;
        data.truncate(left.min(data.len() as u64) as usize);
        self.left.start += data.len() as u64;
        Read::Data(data)
    }
}
