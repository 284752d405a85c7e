//! Ends a server: waits for its requests, then writes what it has counted and stored.
//!
//! Invariant: only a request to stop puts a time limit on open requests. An upgrade does not.

use std::time::Duration;

use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::{ProxyServer, ServerError};
use crate::accounting::{Accounting, LedgerEntry, LedgerError};
use crate::config::ProxyConfig;

impl ProxyServer {
    /// Cancelling it leaves a drain `timeouts.drain` to finish. The process that replaces this one
    /// cancels it when that process is stopped.
    pub fn stop_requested(&self) -> CancellationToken {
        self.shared.stop_requested.clone()
    }

    /// Completes if the process that replaced this one ends without having been told to stop.
    pub fn successor_lost(&self) -> impl Future<Output = ()> + use<> {
        let ended = self.successor.as_ref().map(|it| it.link.ended());
        let stop_requested = self.stop_requested();
        async move {
            if let Some(ended) = ended {
                ended.await;
                if !stop_requested.is_cancelled() {
                    return;
                }
            }
            std::future::pending().await
        }
    }

    /// Stops accepting clients, and waits for open requests, here and in any earlier process.
    pub async fn drain(&mut self) {
        let (shared, predecessor) = (&self.shared, self.predecessor.as_ref());
        let proxy = shared.proxy.load_full();
        shared.closing.cancel();
        proxy.peers.cluster.iter().for_each(|it| it.start_leaving());
        let finished = async {
            // A listener may be about to admit one more connection.
            for listener in self.proxy_listeners.drain(..) {
                let _ = listener.await;
            }
            shared.clients.close();
            shared.clients.wait().await;
            if let Some(predecessor) = predecessor {
                predecessor.ended().await;
            }
            if shared.replaced.is_cancelled() {
                shared.operators.close();
                shared.operators.wait().await;
            }
        };
        let time_limit = async {
            shared.stop_requested.cancelled().await;
            predecessor.inspect(|link| link.tell_to_stop());
            sleep(proxy.config.timeouts.drain).await;
        };
        tokio::select! {
            () = finished => {}
            () = time_limit => {
                tracing::warn!("{} connections did not finish in time", shared.clients.len());
            }
        }
    }

    /// Flushes the ledger, the disk tier and the access log, without waiting for requests. Blocks.
    pub async fn stop(mut self) -> Result<(), ServerError> {
        let (shared, proxy) = (self.shared.clone(), self.shared.proxy.load_full());
        shared.admin_closing.cancel();
        shared.operators.close();
        let _ = timeout(LAST_WAIT, shared.operators.wait()).await;
        if let Some(predecessor) = self.predecessor.take() {
            let _ = timeout(LAST_WAIT, predecessor.ended()).await;
        }
        self.cluster_tasks.cancel();
        proxy.flush();
        if let Some(successor) = self.successor.take() {
            proxy.accounting.flush_meters();
            let unsent = successor.link.close().await;
            return Ok(write_unsent(&proxy.config, unsent)?);
        }
        if let Some(cluster) = &proxy.peers.cluster {
            cluster.leave(&proxy.accounting).await;
        }
        Ok(proxy.accounting.flush()?)
    }

    /// [Drains](Self::drain) for up to `timeouts.drain`, then [stops](Self::stop).
    pub async fn shutdown(mut self) -> Result<(), ServerError> {
        self.shared.stop_requested.cancel();
        self.drain().await;
        self.stop().await
    }
}

/// Adds to the stored ledger what the new process ended too early to receive.
fn write_unsent(config: &ProxyConfig, entries: Vec<LedgerEntry>) -> Result<(), LedgerError> {
    if entries.is_empty() {
        return Ok(());
    }
    let accounting = Accounting::open(config)?;
    accounting.apply(entries, None);
    accounting.flush()
}

const LAST_WAIT: Duration = Duration::from_secs(1);
