//! The new process's side of an upgrade: receives the sockets and the ledger.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use super::UpgradeError;
use super::channel::{self, UPGRADE_VARIABLE, UpgradeChannel, UpgradeMessage};
use super::link::ProcessLink;
use super::outbox::LinkQueues;
use crate::accounting::LedgerFeed;
use crate::billing::Ledger;
use crate::server::ports::InheritedSockets;
use crate::server::state::ServerState;

/// The process that started this one in order to hand over to it.
pub struct Predecessor(UpgradeChannel);

impl Predecessor {
    /// Whether an upgrade started this process.
    pub fn exists() -> bool {
        std::env::var_os(UPGRADE_VARIABLE).is_some()
    }

    /// Asks the old process to give up the ledger and the disk tier.
    pub(in crate::server) async fn greet() -> Result<(Self, InheritedSockets, Ledger), UpgradeError>
    {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        // They were sent before this process started, so this does not wait.
        let sockets = channel::receive_sockets(&socket)?;
        let mut channel = UpgradeChannel::new(socket)?;
        channel.writer.send(&UpgradeMessage::Hello).await?;
        let UpgradeMessage::State { ports, ledger } = channel.reader.receive().await? else {
            return Err(io::Error::other("it did not send the ledger").into());
        };
        let sockets = InheritedSockets::from_predecessor(sockets, ports);
        Ok((Self(channel), sockets, *ledger))
    }

    /// Tells the old process to stop accepting connections. Call it before serving any request, so
    /// that the old process hears of every purge.
    pub(in crate::server) async fn take_over(
        mut self,
        feed: LedgerFeed,
        shared: &Arc<ServerState>,
    ) -> Result<ProcessLink, UpgradeError> {
        let queues = LinkQueues::new(feed, &shared.proxy.load());
        self.0.writer.send(&UpgradeMessage::Serving).await?;
        Ok(ProcessLink::to_predecessor(self.0, queues, shared.clone()))
    }
}
