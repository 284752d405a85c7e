//! Carries file ranges from a response body to an HTTP/1 client's socket, past hyper.
//!
//! hyper takes only bytes, so it is given a placeholder of the same length. It frames and queues
//! that without reading it, and the socket sends the file range in its place.
//!
//! Invariant: the queue has a range for each placeholder that exists, in the order of writing.

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::store::{FileRange, SLICE};

#[derive(Clone, Default)]
pub struct SendfileQueue(Arc<QueueState>);

#[derive(Default)]
struct QueueState {
    ranges: Mutex<VecDeque<QueuedRange>>,
    /// Set if a placeholder never reached the socket. It may have been copied, with its zeros.
    has_lost_one: AtomicBool,
}

struct QueuedRange {
    range: FileRange,
    has_reached_socket: bool,
}

/// hyper drops each once it has been written, or all of them when the connection ends.
struct Placeholder {
    queue: SendfileQueue,
    length: usize,
}

/// How to write the start of what hyper has buffered.
pub enum NextWrite {
    /// There is no placeholder in it.
    All,
    /// This many buffers come before a placeholder.
    BeforeFile(usize),
    File(FileRange),
}

impl SendfileQueue {
    /// Returns the placeholder, which must go to hyper as it is.
    pub fn push(&self, range: FileRange) -> Bytes {
        let (queue, length) = (self.clone(), range.len());
        self.0.ranges.lock().push_back(QueuedRange {
            range,
            has_reached_socket: false,
        });
        Bytes::from_owner(Placeholder { queue, length })
    }

    pub fn next_write(&self, buffers: &[io::IoSlice]) -> io::Result<NextWrite> {
        let lost = || io::Error::other("a file range was lost on its way to the socket");
        if self.0.has_lost_one.load(Relaxed) {
            return Err(lost());
        }
        let zeros = ZEROS.as_ptr_range();
        match buffers.iter().position(|it| zeros.contains(&it.as_ptr())) {
            None => Ok(NextWrite::All),
            Some(0) => {
                let mut ranges = self.0.ranges.lock();
                let first = ranges.front_mut().ok_or_else(lost)?;
                first.has_reached_socket = true;
                let written = buffers[0].as_ptr().addr() - zeros.start.addr();
                let rest = first.range.slice(written..written + buffers[0].len());
                Ok(NextWrite::File(rest))
            }
            Some(count) => Ok(NextWrite::BeforeFile(count)),
        }
    }
}

impl AsRef<[u8]> for Placeholder {
    fn as_ref(&self) -> &[u8] {
        &ZEROS[..self.length]
    }
}

impl Drop for Placeholder {
    fn drop(&mut self) {
        let first = self.queue.0.ranges.lock().pop_front();
        if !first.is_some_and(|first| first.has_reached_socket) {
            self.queue.0.has_lost_one.store(true, Relaxed);
        }
    }
}

static ZEROS: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; SLICE as usize]);
