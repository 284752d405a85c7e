//! Reads a range of an object from wherever its bytes are: a part, or a fetch in progress.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

use super::Store;
use super::object::Object;
use super::source::Failure;
use super::window::{Cursor, Ending, Peek};
use crate::policy::ItemId;

pub struct Reader {
    store: Arc<Store>,
    object: Arc<Object>,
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
        failure: Option<Failure>,
    },
}

impl Reader {
    /// `range` may end past the end of the body.
    pub fn new(store: &Arc<Store>, object: &Arc<Object>, range: Range<u64>) -> Self {
        let mut content = object.content.lock();
        content.readers += 1;
        Self {
            store: store.clone(),
            object: object.clone(),
            // A fill stops when it has no readers, so this one says early that it is coming.
            cursor: content.follow(range.clone()),
            left: range,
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
            // Bytes go from the window to a part, never back, so they are sought in that order.
            let peek = self.cursor.as_ref().map(|cursor| cursor.peek(position));
            if let Some(Peek::Data(data)) = peek {
                return self.advance(data);
            }
            if let Some(data) = self.read_part() {
                return self.advance(data);
            }
            match (peek, &self.cursor) {
                (Some(Peek::Coming), Some(cursor)) => {
                    cursor.arrival(position).await;
                    continue;
                }
                (Some(Peek::Ended(Ending::Complete { trailers })), _)
                    if self.object.length() == Some(position) =>
                {
                    return Read::End { trailers };
                }
                (Some(Peek::Ended(Ending::Failed(why))), _) => failure = Some(why),
                _ => {}
            }
            self.cursor = None;
            let content = self.object.content.lock();
            self.left.end = content.clip(self.left.end);
            self.cursor = content.follow(self.left());
            let is_held = content.parts.read(position).is_some();
            if self.cursor.is_none() && !is_held && !self.left.is_empty() {
                let range = position..content.parts.gap_end(self.left());
                return Read::Gap { range, failure };
            }
        }
        Read::End { trailers: None }
    }

    fn read_part(&mut self) -> Option<Bytes> {
        let (data, item) = self.object.content.lock().parts.read(self.left.start)?;
        if self.counted.replace(item) != Some(item) {
            self.store.hit(item);
        }
        Some(data)
    }

    fn advance(&mut self, mut data: Bytes) -> Read {
        let left = self.left.end - self.left.start;
        data.truncate(left.min(data.len() as u64) as usize);
        self.left.start += data.len() as u64;
        Read::Data(data)
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut content = self.object.content.lock();
        content.readers -= 1;
        if content.is_abandoned() {
            drop(content);
            self.store.inventory().tidy(&self.object);
        }
    }
}
