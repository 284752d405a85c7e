//! Health probes of parents and siblings that are down or idle, and of cluster nodes that are down.
//!
//! Invariant: a probe is signed, so it also tests the shared secret, and it reaches no origin.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use http::header::CACHE_CONTROL;
use http::{HeaderValue, Method, Request};
use tokio::time::timeout;

use super::Peers;
use super::hop::{Claims, HopKey, PeerCall, PeerClient, PeerError, PeerHealth};
use crate::config::{ProxyConfig, RemoteNode};
use crate::egress::{Egress, Upload};

/// A node answers a signed request for this URL itself.
pub const PROBE_URL: &str = "http://farthing.invalid/probe";

impl Peers {
    /// Starts the probes that are due.
    pub fn probe_nodes(
        self: &Arc<Self>,
        config: &ProxyConfig,
        egress: &Arc<Egress>,
        interval: Duration,
    ) {
        for (role, client) in self.probe_candidates(config) {
            if !self.backoff.start_probe(&client.remote.address, interval) {
                continue;
            }
            let (peers, egress, limit) = (self.clone(), egress.clone(), config.timeouts.connect);
            tokio::spawn(async move {
                let address = &client.remote.address;
                let outcome = timeout(limit, probe(&client, role, &egress)).await;
                match outcome.unwrap_or(Err(PeerError::Timeout)) {
                    Ok(()) => peers.backoff.record_success(address),
                    Err(error) => peers.backoff.record_failure(address, error),
                }
                peers.backoff.finish_probe(address);
            });
        }
    }

    /// Each node, with the role that this one has there.
    fn probe_candidates(&self, config: &ProxyConfig) -> Vec<(&'static str, PeerClient)> {
        let mut all = Vec::new();
        if let Some(hierarchy) = &config.hierarchy {
            // Nothing is fetched for a sibling, so that role is also the one to use at a parent.
            for remote in hierarchy.parents.iter().chain(&hierarchy.siblings) {
                let (remote, key) = (remote.clone(), HopKey::new(&hierarchy.secret));
                all.push(("sibling", PeerClient { remote, key }));
            }
        }
        if let Some(cluster) = &self.cluster {
            // An idle member needs no probe: it leaves the list when its heartbeat stops.
            for member in cluster.member_list().members() {
                if matches!(self.backoff.health(&member.address), PeerHealth::Down(_)) {
                    let remote = RemoteNode {
                        address: member.address.clone(),
                        secure: false,
                        link: None,
                    };
                    let key = cluster.key.clone();
                    all.push(("member", PeerClient { remote, key }));
                }
            }
        }
        all
    }
}

async fn probe(client: &PeerClient, role: &str, egress: &Egress) -> Result<(), PeerError> {
    let mut request = Request::new(Upload::empty());
    *request.method_mut() = Method::HEAD;
    // A release that does not know the URL then answers with a signed 504, and fetches nothing.
    (request.headers_mut()).insert(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
    let call = PeerCall {
        target: &PROBE_URL.parse().expect("it is a URL"),
        request,
        claims: Claims::default().with("as", role),
        payer: IpAddr::from(Ipv4Addr::LOCALHOST).into(),
    };
    let (fetched, _) = client.call(egress, call).await?;
    fetched.usage.set_miss_reason("probe");
    fetched.usage.mark_overhead();
    Ok(())
}
