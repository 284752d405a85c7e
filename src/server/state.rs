//! What all of a node's connections and background tasks share.

use std::net::SocketAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use http::{Response, request};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tokio_util::task::task_tracker::TaskTrackerToken;

use super::certificates::Certificates;
use super::limiter::{ConnectionLimiter, ConnectionPermit};
use crate::config::ProxyConfig;
use crate::egress::Egress;
use crate::peers::sharing;
use crate::proxy::{self, Proxy};
use crate::signed::edge::Edge;
use crate::signed::wire::Name;
use crate::signed::{self, LocalStore};
use crate::store::MemoryPermit;

pub struct ServerState {
    pub proxy: ArcSwap<Proxy>,
    pub certificates: ArcSwap<Certificates>,
    /// Counts the open connections to the proxy ports, tunnels included.
    pub clients: TaskTracker,
    /// Counts the open connections to the admin port.
    pub operators: TaskTracker,
    pub limiter: ConnectionLimiter,
    /// Open requests have `timeouts.drain` left to finish.
    pub stop_requested: CancellationToken,
    /// Another process has taken over the ports.
    pub replaced: CancellationToken,
    /// The proxy ports are closed.
    pub closing: CancellationToken,
    /// The admin port is closed. It stays open during a drain, unless the process is replaced.
    pub admin_closing: CancellationToken,
}

/// Counts a connection against the total, per-client and memory limits, until dropped.
pub type ConnectionGuard = (TaskTrackerToken, ConnectionPermit, Option<MemoryPermit>);

impl ServerState {
    pub fn new(proxy: Proxy, certificates: Certificates) -> Self {
        let replaced = CancellationToken::new();
        Self {
            proxy: ArcSwap::from_pointee(proxy),
            certificates: ArcSwap::from_pointee(certificates),
            clients: TaskTracker::new(),
            operators: TaskTracker::new(),
            limiter: ConnectionLimiter::default(),
            stop_requested: CancellationToken::new(),
            closing: replaced.child_token(),
            admin_closing: replaced.child_token(),
            replaced,
        }
    }

    pub fn connections(&self) -> usize {
        self.clients.len() + self.operators.len()
    }

    /// Whether a load balancer should send new connections to these ports.
    pub fn is_ready(&self) -> bool {
        !self.closing.is_cancelled() || self.replaced.is_cancelled()
    }
}

impl LocalStore for Arc<ServerState> {
    fn edge(&self) -> Arc<Edge> {
        self.proxy.load().edge.clone()
    }

    fn stored_response(
        &self,
        name: &Name,
        request: request::Parts,
        client: SocketAddr,
    ) -> Option<Response<signed::ServerBody>> {
        proxy::handlers::neighbour::stored(self.proxy.load_full(), name, request, client)
    }
}

impl sharing::SharingContext for Arc<ServerState> {
    fn config(&self) -> Arc<ProxyConfig> {
        self.proxy.load().config.clone()
    }

    fn egress(&self) -> Arc<Egress> {
        self.proxy.load().egress.clone()
    }
}
