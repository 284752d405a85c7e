//! A link's idle connections.
//!
//! Invariant: the pool has at most `MAX_IDLE_CONNECTIONS`, ordered oldest first, and closes each
//! soon after `IDLE_TIMEOUT`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::connection::Connection;
use super::target::{Endpoint, Target};

#[derive(Default)]
pub struct Pool(Mutex<State>);

#[derive(Default)]
struct State {
    /// A linear search is enough: a busy target is near the end, and any other target needs a new
    /// connection anyway.
    idle: VecDeque<Idle>,
    sweeping: bool,
}

struct Idle {
    target: Target,
    connection: Connection,
    since: Instant,
}

impl Pool {
    /// Takes the most recently used connection to `target`, so that the others can expire.
    pub fn take(&self, target: &Target, replayable: bool) -> Option<Connection> {
        let idle = &mut self.0.lock().idle;
        let place = idle
            .iter()
            .rposition(|idle| idle.target == *target && idle.connection.is_ready())?;
        if !replayable && idle[place].since.elapsed() > SURELY_OPEN {
            return None;
        }
        idle.remove(place).map(|idle| idle.connection)
    }

    pub fn put(self: &Arc<Self>, target: Target, connection: Connection) {
        connection.rest();
        let mut state = self.0.lock();
        if state.idle.len() == CAPACITY {
            state.idle.pop_front();
        }
        let since = Instant::now();
        state.idle.push_back(Idle {
            target,
            connection,
            since,
        });
        if !std::mem::replace(&mut state.sweeping, true) {
            tokio::spawn(Arc::clone(self).sweep());
        }
    }

    /// Closes the idle connections to `endpoint`.
    pub fn drain(&self, endpoint: &Endpoint) {
        self.0
            .lock()
            .idle
            .retain(|idle| idle.target.endpoint != *endpoint);
    }

    async fn sweep(self: Arc<Self>) {
        loop {
            sleep(SWEEP).await;
            let mut state = self.0.lock();
            state
                .idle
                .retain(|idle| idle.connection.is_ready() && idle.since.elapsed() < IDLE);
            if state.idle.is_empty() {
                state.sweeping = false;
                return;
            }
        }
    }
}

const CAPACITY: usize = 512;
const IDLE: Duration = Duration::from_secs(30);
const SWEEP: Duration = Duration::from_secs(1);
/// Origins close idle connections after as little as two seconds. A request that cannot be retried
/// must not race with that, so it reuses only connections idle for at most this long.
const SURELY_OPEN: Duration = Duration::from_secs(1);
