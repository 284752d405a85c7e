//! A link's idle connections, in a list for each thread.
//!
//! Invariant: the pool has at most `MAX_IDLE_CONNECTIONS`, each list is ordered oldest first, and
//! each connection is closed soon after `IDLE_TIMEOUT`.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::connection::UpstreamConnection;
use super::target::{ConnectTarget, Endpoint};
use crate::sharded::Sharded;

#[derive(Default)]
pub struct Pool {
    lists: Sharded<IdleList>,
    /// Of all the lists together.
    len: AtomicUsize,
}

#[derive(Default)]
struct IdleList {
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
    /// Takes the most recently used connection to `target`, so that the others can expire. Another
    /// thread's list is searched only if this thread's has none.
    pub fn take(&self, target: &ConnectTarget, replayable: bool) -> Option<UpstreamConnection> {
        let suits = |idle: &IdleConnection| {
            idle.target == *target && (replayable || idle.since.elapsed() <= MAX_IDLE_WITHOUT_RETRY)
        };
        loop {
            let mut taken = self.lists.all().find_map(|mut list| {
                let index = list.idle.iter().rposition(suits)?;
                list.idle.remove(index)
            })?;
            self.len.fetch_sub(1, Relaxed);
            if taken.connection.is_ready() {
                return Some(taken.connection);
            }
        }
    }

    pub fn put(self: &Arc<Self>, target: ConnectTarget, connection: UpstreamConnection) {
        connection.mark_idle();
        let index = self.lists.local_index();
        let mut list = self.lists.get(index);
        list.idle.push_back(IdleConnection {
            target,
            connection,
            since: Instant::now(),
        });
        if self.len.fetch_add(1, Relaxed) >= MAX_IDLE_CONNECTIONS {
            list.idle.pop_front();
            self.len.fetch_sub(1, Relaxed);
        }
        if !std::mem::replace(&mut list.sweeping, true) {
            tokio::spawn(Arc::clone(self).sweep(index));
        }
    }

    /// Closes the idle connections to `endpoint`.
    pub fn drain(&self, endpoint: &Endpoint) {
        for mut list in self.lists.all() {
            self.retain(&mut list, |idle| idle.target.endpoint != *endpoint);
        }
    }

    async fn sweep(self: Arc<Self>, index: usize) {
        loop {
            sleep(SWEEP_INTERVAL).await;
            let mut list = self.lists.get(index);
            self.retain(&mut list, |idle| {
                idle.connection.is_ready() && idle.since.elapsed() < IDLE_TIMEOUT
            });
            if list.idle.is_empty() {
                list.sweeping = false;
                return;
            }
        }
    }

    fn retain(&self, list: &mut IdleList, keep: impl FnMut(&mut IdleConnection) -> bool) {
        let before = list.idle.len();
        list.idle.retain_mut(keep);
        self.len.fetch_sub(before - list.idle.len(), Relaxed);
    }
}

const MAX_IDLE_CONNECTIONS: usize = 512;
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
/// Origins close idle connections after as little as two seconds. A request that cannot be retried
/// must not race with that, so it reuses only connections idle for at most this long.
const MAX_IDLE_WITHOUT_RETRY: Duration = Duration::from_secs(1);
