//! Carries interim (1xx) responses to an HTTP/1.1 client's socket, since hyper cannot send them.
//!
//! Invariant: a final response is not handed to hyper while an interim one is still queued.

use std::future::poll_fn;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};

use bytes::Bytes;
use futures_util::task::AtomicWaker;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

#[derive(Default)]
pub struct InformationalQueue {
    queue: Mutex<Vec<u8>>,
    /// Whether a request is waiting on the origin. Only then is there anything to take.
    is_open: AtomicBool,
    /// The connection's task, which both writes the socket and runs the request.
    connection: AtomicWaker,
}

impl InformationalQueue {
    /// Accepts interim responses while `work` runs, and then waits until the socket has them.
    pub async fn open_during<T>(&self, work: impl Future<Output = T>) -> T {
        self.is_open.store(true, Ordering::SeqCst);
        let done = work.await;
        self.close().await;
        done
    }

    pub fn push(&self, status: StatusCode, headers: &HeaderMap) {
        let mut queue = self.queue.lock();
        if !self.is_open.load(Ordering::SeqCst) || queue.len() > MAX_QUEUED_BYTES {
            return;
        }
        queue.extend(format!("HTTP/1.1 {status}\r\n").bytes());
        for (name, value) in headers {
            queue.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
        }
        queue.extend(b"\r\n");
        self.connection.wake();
    }

    /// Accepts no more, once the socket has those that came.
    pub async fn close(&self) {
        poll_fn(|context| {
            self.connection.register(context.waker());
            let queue = self.queue.lock();
            if !queue.is_empty() {
                return Poll::Pending;
            }
            self.is_open.store(false, Ordering::SeqCst);
            Poll::Ready(())
        })
        .await;
    }

    /// What the socket should write next. The task is woken when there is more.
    pub fn take(&self, context: &Context) -> Option<Bytes> {
        if !self.is_open.load(Ordering::SeqCst) {
            return None;
        }
        self.connection.register(context.waker());
        let taken = std::mem::take(&mut *self.queue.lock());
        (!taken.is_empty()).then(|| {
            self.connection.wake();
            taken.into()
        })
    }
}

/// Past so many unsent bytes, further interim responses are dropped.
const MAX_QUEUED_BYTES: usize = 64 * 1024;
