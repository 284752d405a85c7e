//! The changes to a ledger that two processes send each other during an upgrade.
//!
//! Invariant: each change reaches every other copy of the ledger once, and is never sent back to
//! the copy that it came from. The two processes may be different versions, so a field that is
//! added needs a default.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc::{self, error::TrySendError};

use crate::billing::{Account, NodeUsage, SpenderName, Traffic};

#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum LedgerEntry {
    /// Fetched traffic, and what it cost under the sender's tariff.
    Charge {
        link: Arc<str>,
        origin: String,
        client: Option<String>,
        #[serde(default)]
        spender: SpenderName,
        account: Account,
    },
    /// Traffic that was already charged, and was fetched for a miss.
    Miss {
        link: Arc<str>,
        reason: Option<String>,
        account: Account,
    },
    /// Traffic that was already charged, and that no client needed.
    Overhead { link: Arc<str>, account: Account },
    /// Traffic served without a fetch, on a route that may use these links.
    Saving {
        #[serde(default)]
        spender: SpenderName,
        route: Vec<Arc<str>>,
        served: Traffic,
    },
    /// Traffic that a delta kept off this link.
    DeltaSaving {
        spender: SpenderName,
        link: Arc<str>,
        saved: Traffic,
    },
    /// A report from another node of the cluster.
    NodeUsage { usage: NodeUsage, is_recent: bool },
}

/// The changes that another process's copy of the ledger has yet to receive.
pub struct LedgerFeed {
    pub id: ReplicaId,
    pub entries: mpsc::Receiver<LedgerEntry>,
}

#[derive(Clone, Copy, PartialEq)]
pub struct ReplicaId(u64);

/// The other copies of the ledger. There are none outside an upgrade.
#[derive(Default)]
pub struct Replicas {
    feeds: Vec<(ReplicaId, mpsc::Sender<LedgerEntry>)>,
    last_id: u64,
    has_overflowed: bool,
}

impl Replicas {
    pub fn add(&mut self) -> LedgerFeed {
        self.last_id += 1;
        let (id, (sender, entries)) = (ReplicaId(self.last_id), mpsc::channel(MAX_QUEUED));
        self.feeds.push((id, sender));
        LedgerFeed { id, entries }
    }

    /// Sends a change that this process made. `entry` is called only if there is a replica.
    pub fn send(&mut self, entry: impl FnOnce() -> LedgerEntry) {
        if !self.feeds.is_empty() {
            self.relay(&entry(), None);
        }
    }

    /// Sends a change to every replica except the one that it came from.
    pub fn relay(&mut self, entry: &LedgerEntry, source: Option<ReplicaId>) {
        self.feeds.retain(|(_, feed)| !feed.is_closed());
        for (_, feed) in self.feeds.iter().filter(|(id, _)| Some(*id) != source) {
            if let Err(TrySendError::Full(_)) = feed.try_send(entry.clone())
                && !std::mem::replace(&mut self.has_overflowed, true)
            {
                tracing::warn!("the other process of the upgrade is not reading the ledger");
            }
        }
    }
}

const MAX_QUEUED: usize = 100_000;
