//! Runs an HTTP/1 connection in whichever task is using it, and not in a task of its own.
//!
//! A request and its response then never wait for the scheduler or move between threads. The
//! connection wakes the driver and not the task, so it is polled only when it has work to do, and
//! it never wakes a task that has finished with it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll, Wake, Waker};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use futures_util::task::AtomicWaker;
use parking_lot::Mutex;

pub struct InlineDriver {
    /// `None` once it has closed. The lock only makes it `Sync`.
    connection: Mutex<Option<BoxFuture<'static, ()>>>,
    signal: Arc<WakeSignal>,
    waker: Waker,
}

struct WakeSignal {
    is_woken: AtomicBool,
    /// Set only while a task is waiting in [`InlineDriver::poll`].
    task: AtomicWaker,
}

impl InlineDriver {
    /// The connection's error is reported through the response or its body, so it is dropped here.
    pub fn new(connection: impl Future + Send + 'static) -> Self {
        let signal = Arc::new(WakeSignal {
            is_woken: AtomicBool::new(true),
            task: AtomicWaker::new(),
        });
        Self {
            connection: Mutex::new(Some(connection.map(drop).boxed())),
            waker: signal.clone().into(),
            signal,
        }
    }

    /// Polls `result`, which waits for the connection, and runs the connection until it is ready.
    pub fn poll<T>(
        &mut self,
        cx: &Context,
        mut result: impl FnMut(&mut Context) -> Poll<T>,
    ) -> Poll<T> {
        self.signal.task.take();
        for _ in 0..MAX_ROUNDS {
            if let Poll::Ready(result) = result(&mut Context::from_waker(&self.waker)) {
                return Poll::Ready(result);
            }
            if !self.run() {
                break;
            }
        }
        self.signal.task.register(cx.waker());
        if self.signal.is_woken.load(SeqCst) {
            self.signal.task.wake();
        }
        Poll::Pending
    }

    /// Lets the connection handle what has happened since it last ran, such as the origin closing
    /// it. Returns whether there was anything.
    pub fn run(&mut self) -> bool {
        let is_woken = self.signal.is_woken.swap(false, SeqCst);
        if is_woken {
            let cx = &mut Context::from_waker(&self.waker);
            (self.connection.get_mut()).take_if(|it| it.poll_unpin(cx).is_ready());
        }
        is_woken
    }
}

impl Wake for WakeSignal {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if !self.is_woken.swap(true, SeqCst) {
            self.task.wake();
        }
    }
}

/// After this many, other tasks get a turn.
const MAX_ROUNDS: usize = 8;
