//! Queues what is to be sent to the other process of an upgrade.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

use super::channel::UpgradeMessage;
use crate::accounting::LedgerFeed;
use crate::peers::PurgeCommand;
use crate::proxy::Proxy;

/// Collects messages from the moment of the handover, which is before the link runs.
pub struct LinkQueues {
    pub feed: LedgerFeed,
    pub outbox: Outbox,
    pub outgoing: UnboundedReceiver<UpgradeMessage>,
}

#[derive(Clone)]
pub struct Outbox {
    sender: UnboundedSender<UpgradeMessage>,
    unconfirmed_purges: Arc<AtomicUsize>,
}

impl LinkQueues {
    pub fn new(feed: LedgerFeed, proxy: &Proxy) -> Self {
        let (sender, outgoing) = mpsc::unbounded_channel();
        let outbox = Outbox {
            sender,
            unconfirmed_purges: Arc::default(),
        };
        let subscriber = outbox.clone();
        (proxy.peers.recent_purges).subscribe(move |purge| subscriber.send_purge(purge));
        Self {
            feed,
            outbox,
            outgoing,
        }
    }
}

impl Outbox {
    /// Returns false once the link has ended.
    pub fn send(&self, message: UpgradeMessage) -> bool {
        self.sender.send(message).is_ok()
    }

    /// If the other process has stopped reading, the purge is dropped and stays unconfirmed.
    pub fn send_purge(&self, purge: PurgeCommand) -> bool {
        if self.unconfirmed_purges.fetch_add(1, SeqCst) < MAX_UNCONFIRMED_PURGES {
            self.send(UpgradeMessage::Purge(purge));
        }
        !self.sender.is_closed()
    }

    pub fn confirm_purge(&self) {
        self.unconfirmed_purges.fetch_sub(1, SeqCst);
    }

    pub fn are_purges_confirmed(&self) -> bool {
        self.unconfirmed_purges.load(SeqCst) == 0
    }
}

const MAX_UNCONFIRMED_PURGES: usize = 100_000;
