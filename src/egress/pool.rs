//! A link's idle connections.
//!
//! Invariant: the pool has at most `MAX_IDLE_CONNECTIONS`, ordered oldest first, and closes each
//! soon after `IDLE_TIMEOUT`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::{Instant, sleep};

use super::connection::UpstreamConnection;
use super::target::{ConnectTarget, Endpoint};

#[derive(Default)]
pub struct Pool(Mutex<PoolState>);

#[derive(Default)]
struct PoolState {
    /// A linear search is enough: a busy target is near the end, and any other target needs a new
    /// connection anyway.
    idle: VecDeque<IdleConnection>,
    sweeping: bool,
}

struct IdleConnection {
    target: ConnectTarget,
    connection: UpstreamConnection,
    since: Instant,
}

impl Pool {
    /// Takes the most recently used connection to `target`, so that the others can expire.
    pub fn take(&self, target: &ConnectTarget, replayable: bool) -> Option<UpstreamConnection> {
        let idle = &mut self.0.lock().idle;
        let index = idle
            .iter()
            .rposition(|idle| idle.target == *target && idle.connection.is_ready())?;
        if !replayable && idle[index].since.elapsed() > MAX_IDLE_WITHOUT_RETRY {
            return None;
        }
        idle.remove(index).map(|idle| idle.connection)
    }

    pub fn put(self: &Arc<Self>, target: ConnectTarget, connection: UpstreamConnection) {
        connection.mark_idle();
        let mut state = self.0.lock();
        if state.idle.len() == MAX_IDLE_CONNECTIONS {
            state.idle.pop_front();
        }
        let since = Instant::now();
        state.idle.push_back(IdleConnection {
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
            sleep(SWEEP_INTERVAL).await;
            let mut state = self.0.lock();
            state
                .idle
                .retain(|idle| idle.connection.is_ready() && idle.since.elapsed() < IDLE_TIMEOUT);
            if state.idle.is_empty() {
                state.sweeping = false;
                return;
            }
        }
    }
}

const MAX_IDLE_CONNECTIONS: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Origins close idle connections after as little as two seconds. A request that cannot be retried
/// must not race with that, so it reuses only connections idle for at most this long.
const MAX_IDLE_WITHOUT_RETRY: Duration = Duration::from_secs(1);
