//! Keeps the two processes of an upgrade in step while the old one finishes its requests.
//!
//! Ledger entries and purges go both ways. The slices that the old process stores go to the new.
//!
//! Invariant: no slice that a purge covers is adopted after that purge. The old process confirms
//! each purge, and a slice that arrives before the confirmation is dropped.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio_util::sync::CancellationToken;

use super::channel::{MessageReader, MessageWriter, UpgradeChannel, UpgradeMessage};
use super::outbox::{LinkQueues, Outbox};
use crate::accounting::{LedgerEntry, LedgerFeed, ReplicaId};
use crate::peers::PurgeCommand;
use crate::proxy::Proxy;
use crate::server::state::ServerState;

/// One end of the link, run by a task of its own.
pub struct ProcessLink {
    outbox: Outbox,
    /// Cancelled by [`Self::close`].
    closing: CancellationToken,
    ended: CancellationToken,
    /// Returns the feed only if a successor has gone, since it fills while it exists.
    task: JoinHandle<Option<LedgerFeed>>,
}

/// Which process is at the other end.
enum OtherProcess {
    Predecessor,
    Successor { predecessor: Option<Outbox> },
}

impl ProcessLink {
    pub(super) fn to_predecessor(
        channel: UpgradeChannel,
        queues: LinkQueues,
        shared: Arc<ServerState>,
    ) -> Self {
        Self::spawn(channel, queues, shared, OtherProcess::Predecessor)
    }

    pub(super) fn to_successor(
        channel: UpgradeChannel,
        queues: LinkQueues,
        shared: Arc<ServerState>,
        predecessor: Option<&Self>,
    ) -> Self {
        let predecessor = predecessor.map(|link| link.outbox.clone());
        let other = OtherProcess::Successor { predecessor };
        Self::spawn(channel, queues, shared, other)
    }

    fn spawn(
        channel: UpgradeChannel,
        mut queues: LinkQueues,
        shared: Arc<ServerState>,
        other: OtherProcess,
    ) -> Self {
        let (closing, ended) = (CancellationToken::new(), CancellationToken::new());
        let (outbox, replica) = (queues.outbox.clone(), queues.feed.id);
        let end = Arc::new(LinkEnd {
            shared,
            other,
            outbox: outbox.clone(),
            closing: closing.child_token(),
        });
        let (on_exit, closed_here) = (ended.clone().drop_guard(), closing.clone());
        let task = tokio::spawn(async move {
            let _on_exit = on_exit;
            let (for_store, store_messages) = mpsc::unbounded_channel();
            let has_sent_all = async {
                end.send(channel.writer, &mut queues).await.is_ok() && closed_here.is_cancelled()
            };
            let (has_sent_all, (), ()) = tokio::join!(
                has_sent_all,
                end.receive(channel.reader, replica, for_store),
                end.update_store(store_messages),
            );
            let is_successor = matches!(end.other, OtherProcess::Successor { .. });
            (is_successor && !has_sent_all).then_some(queues.feed)
        });
        Self {
            outbox,
            closing,
            ended,
            task,
        }
    }

    pub fn tell_to_stop(&self) {
        self.outbox.send(UpgradeMessage::Stop);
    }

    /// Completes when the other process has gone, and all that it sent has been applied.
    pub fn ended(&self) -> impl Future<Output = ()> + use<> {
        self.ended.clone().cancelled_owned()
    }

    /// Sends what is queued, and ends the link. Returns the ledger entries that could not be sent
    /// because the successor has gone.
    pub async fn close(self) -> Vec<LedgerEntry> {
        self.closing.cancel();
        let Ok(Ok(Some(mut feed))) = tokio::time::timeout(CLOSE_TIMEOUT, self.task).await else {
            return Vec::new();
        };
        std::iter::from_fn(|| feed.entries.try_recv().ok()).collect()
    }
}

struct LinkEnd {
    shared: Arc<ServerState>,
    other: OtherProcess,
    outbox: Outbox,
    closing: CancellationToken,
}

impl LinkEnd {
    async fn send(&self, mut writer: MessageWriter, queues: &mut LinkQueues) -> io::Result<()> {
        loop {
            let mut entries = Vec::new();
            let message = tokio::select! {
                biased;
                Some(message) = queues.outgoing.recv() => message,
                1.. = queues.feed.entries.recv_many(&mut entries, MAX_BATCH) => {
                    UpgradeMessage::Ledger(entries)
                }
                () = self.closing.cancelled() => return Ok(()),
            };
            writer.send(&message).await?;
        }
    }

    /// Applies ledger entries at once. What may wait for the disk goes to `for_store`.
    async fn receive(
        &self,
        mut reader: MessageReader,
        replica: ReplicaId,
        for_store: UnboundedSender<UpgradeMessage>,
    ) {
        while let Ok(message) = reader.receive().await {
            match message {
                UpgradeMessage::Ledger(entries) => {
                    let proxy = self.shared.proxy.load();
                    proxy.accounting.apply(entries, Some(replica));
                }
                UpgradeMessage::Stop => self.shared.stop_requested.cancel(),
                message => drop(for_store.send(message)),
            }
        }
        self.closing.cancel();
    }

    async fn update_store(self: &Arc<Self>, mut messages: UnboundedReceiver<UpgradeMessage>) {
        while let Some(message) = messages.recv().await {
            let end = self.clone();
            if let Ok(Err(error)) = spawn_blocking(move || end.apply(message)).await {
                tracing::warn!("cannot apply a purge from the other process: {error}");
            }
        }
    }

    fn apply(&self, message: UpgradeMessage) -> io::Result<()> {
        let proxy = self.shared.proxy.load_full();
        match message {
            UpgradeMessage::Purge(purge) => {
                let outcome = self.purge(&proxy, purge);
                self.outbox.send(UpgradeMessage::Purged);
                outcome?;
            }
            UpgradeMessage::Purged => self.outbox.confirm_purge(),
            UpgradeMessage::Disk(change) => {
                (proxy.store).adopt(change, || self.outbox.are_purges_confirmed());
            }
            _ => {}
        }
        Ok(())
    }

    /// A purge first travels to the newest process, which tells the cluster, and then back down.
    fn purge(&self, proxy: &Proxy, purge: PurgeCommand) -> io::Result<usize> {
        match &self.other {
            OtherProcess::Predecessor => purge.apply(|scope, mode| proxy.peers.purge(scope, mode)),
            OtherProcess::Successor { predecessor } => {
                if let Some(predecessor) = predecessor {
                    predecessor.send_purge(purge.clone());
                }
                purge.apply(|scope, mode| proxy.store.purge(scope, mode))
            }
        }
    }
}

const MAX_BATCH: usize = 1000;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(10);

#[cfg(test)]
mod tests {
    use std::os::unix::net::UnixStream;

    use super::*;
    use crate::config::ProxyConfig;
    use crate::server::ProxyServer;

    /// A link, the sender of its ledger feed, and the other process's socket.
    async fn open_link(
        other: OtherProcess,
    ) -> (ProcessLink, mpsc::Sender<LedgerEntry>, UnixStream) {
        let config = "listen = { proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }";
        let config = ProxyConfig::parse(config, ".".as_ref()).unwrap();
        let server = ProxyServer::start(config).await.unwrap();
        let proxy = server.shared.proxy.load_full();
        let (id, (sender, entries)) = (proxy.accounting.hand_over().1.id, mpsc::channel(1));
        let queues = LinkQueues::new(LedgerFeed { id, entries }, &proxy);
        let (ours, theirs) = UnixStream::pair().unwrap();
        let channel = UpgradeChannel::new(ours).unwrap();
        let link = ProcessLink::spawn(channel, queues, server.shared.clone(), other);
        (link, sender, theirs)
    }

    fn entry() -> LedgerEntry {
        let (link, account) = ("wan".into(), Default::default());
        LedgerEntry::Overhead { link, account }
    }

    #[tokio::test]
    async fn an_entry_is_unsent_only_if_the_successor_has_gone() {
        let successor = || OtherProcess::Successor { predecessor: None };
        let (link, sender, theirs) = open_link(successor()).await;
        drop(theirs);
        link.ended().await;
        sender.send(entry()).await.unwrap();
        assert_eq!(link.close().await.len(), 1);

        // The successor still holds the journal, so this process could not write there.
        let (link, sender, mut theirs) = open_link(successor()).await;
        let late_entry = spawn_blocking(move || {
            io::copy(&mut theirs, &mut io::sink()).unwrap();
            sender.blocking_send(entry()).unwrap();
        });
        assert!(link.close().await.is_empty());
        late_entry.await.unwrap();
    }

    #[tokio::test]
    async fn no_ledger_entries_are_queued_for_a_predecessor_that_has_ended() {
        let (link, sender, theirs) = open_link(OtherProcess::Predecessor).await;
        assert!(!sender.is_closed());

        drop(theirs);
        link.ended().await;
        assert!(sender.is_closed());
    }
}
