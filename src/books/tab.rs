//! Counts the traffic of one exchange or tunnel.
//!
//! Invariant: each byte counted reaches the ledger once: at the flush threshold, at the next tick,
//! or when the last clone is dropped.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use jiff::Timestamp;
use parking_lot::Mutex;

use super::board::Board;
use super::savings::Counters;
use super::state::{OpenTab, State, TabId};
use crate::money::Stopped;

#[derive(Clone)]
pub struct Tab(Option<Arc<Handle>>);

struct Handle {
    id: TabId,
    counters: Arc<Counters>,
    board: Arc<Board>,
    state: Arc<Mutex<State>>,
}

impl Tab {
    /// A meter that counts nothing, for traffic that is not billed.
    pub const UNBILLED: Self = Self(None);

    pub(super) fn open(
        state: &Arc<Mutex<State>>,
        board: &Arc<Board>,
        host: &str,
        client: Option<IpAddr>,
    ) -> Self {
        let tab = OpenTab {
            link: board.name.clone(),
            origin: host[..host.floor_char_boundary(LONGEST_HOST)].to_owned(),
            client: client.map(|address| address.to_canonical().to_string()),
            ..OpenTab::default()
        };
        let counters = tab.counters.clone();
        let id = state.lock().open_tab(tab);
        Self(Some(Arc::new(Handle {
            id,
            counters,
            board: board.clone(),
            state: state.clone(),
        })))
    }

    /// Counts bytes read from the link's socket.
    pub fn down(&self, bytes: u64) {
        self.count(|counters| &counters.down, bytes);
    }

    /// Counts bytes written to the link's socket.
    pub fn up(&self, bytes: u64) {
        self.count(|counters| &counters.up, bytes);
    }

    fn count(&self, counter: impl Fn(&Counters) -> &AtomicU64, bytes: u64) {
        let Some(tab) = &self.0 else { return };
        let before = counter(&tab.counters).fetch_add(bytes, Relaxed);
        if before.saturating_add(bytes) > tab.board.batch() {
            tab.state.lock().settle_tab(tab.id, Timestamp::now());
        }
    }

    pub fn request(&self) {
        if let Some(tab) = &self.0 {
            tab.counters.requests.fetch_add(1, Relaxed);
        }
    }

    /// `Some` if the link has reached its cap. Cheap enough to call on every read.
    pub fn stopped(&self) -> Option<Stopped> {
        self.0.as_ref()?.board.quote().err()
    }

    /// Sets the miss reason. Bytes counted before any reason was set go to the first reason.
    pub fn blame(&self, reason: &'static str) {
        self.amend(|tab| tab.reason = Some(reason));
    }

    /// Counts the whole exchange against the saving, as for a revalidation.
    pub fn overhead(&self) {
        self.unread(u64::MAX);
    }

    /// Counts bytes that were fetched, but that no client read, against the saving.
    pub fn unread(&self, bytes: u64) {
        self.amend(|tab| tab.unread = tab.unread.saturating_add(bytes));
    }

    fn amend(&self, change: impl FnOnce(&mut OpenTab)) {
        if let Some(tab) = &self.0 {
            tab.state.lock().amend_tab(tab.id, change);
        }
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.state.lock().close_tab(self.id, Timestamp::now());
    }
}

const LONGEST_HOST: usize = 255;
