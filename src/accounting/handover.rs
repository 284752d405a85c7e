//! Shares the ledger between the old and the new process of an upgrade.
//!
//! Each process keeps a whole copy, and applies the other's [`LedgerEntry`]s to it, so caps and
//! allowances count the traffic of both. Invariant: only one of them writes the journal.

use jiff::Timestamp;

use super::ledger_entry::{LedgerEntry, LedgerFeed, ReplicaId};
use super::{Accounting, LedgerError};
use crate::billing::Ledger;
use crate::config::ProxyConfig;

impl Accounting {
    /// Writes the journal and unlocks it. Returns the ledger, and every later change. Blocks.
    pub fn hand_over(&self) -> (Ledger, LedgerFeed) {
        let mut journal = self.journal.lock();
        let mut state = self.state.lock();
        state.flush_all(Timestamp::now());
        let (ledger, feed) = (state.ledger.clone(), state.replicas.add());
        drop(state);
        if let Some(journal) = journal.as_mut() {
            journal.write_or_warn(ledger.clone());
            journal.release();
        }
        (ledger, feed)
    }

    /// Undoes [`Self::hand_over`] when the new process has failed to start.
    pub fn take_back(&self) {
        if let Some(journal) = self.journal.lock().as_mut() {
            journal.reclaim();
        }
    }

    /// Like [`Self::open`], but continues the ledger that the old process handed over. Returns the
    /// changes for the old process.
    pub fn take_over(
        config: &ProxyConfig,
        ledger: Ledger,
    ) -> Result<(Self, LedgerFeed), LedgerError> {
        let accounting = Self::open_with(config, Some(ledger))?;
        let feed = accounting.state.lock().replicas.add();
        Ok((accounting, feed))
    }

    /// Applies the changes that the replica `source` has made or relayed.
    pub fn apply(&self, entries: Vec<LedgerEntry>, source: Option<ReplicaId>) {
        let now = Timestamp::now();
        for entry in entries {
            let mut state = self.state.lock();
            state.replicas.relay(&entry, source);
            state.apply(entry, now);
        }
    }

    /// Moves all counted traffic into the ledger, and so into the replicas' feeds.
    pub fn flush_meters(&self) {
        self.state.lock().flush_all(Timestamp::now());
    }
}
