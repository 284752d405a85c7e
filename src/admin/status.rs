//! `/api/status`: the proxy's current state. The field names are a stable API.

use std::net::SocketAddr;

use serde::Serialize;

use super::explain::LinkState;
use super::peers::PeerReport;
use crate::egress::UplinkCandidate;
use crate::proxy::Proxy;

#[derive(Serialize)]
pub struct StatusReport {
    version: &'static str,
    /// Where the proxy port is bound.
    proxy: SocketAddr,
    policy: &'static str,
    memory: TierUsageReport,
    disk: Option<TierUsageReport>,
    /// In the config's order.
    links: Vec<LinkStatusReport>,
    peers: Vec<PeerReport>,
    /// `None` outside a cluster.
    cluster_store_up: Option<bool>,
}

#[derive(Serialize)]
struct TierUsageReport {
    capacity_bytes: u64,
    used_bytes: u64,
}

#[derive(Serialize)]
struct LinkStatusReport {
    #[serde(flatten)]
    state: LinkState,
    /// The allowance and the cap are for a whole period. The bill reports what is left.
    allowance_bytes: Option<u64>,
    cap_bytes: Option<u64>,
}

impl StatusReport {
    pub fn of(proxy: &Proxy) -> Self {
        let usage = proxy.store.usage();
        let link = |link: &UplinkCandidate| {
            let tariff = &proxy.config.links[link.link.0].tariff;
            LinkStatusReport {
                state: LinkState::of(link),
                allowance_bytes: (tariff.allowance > 0).then_some(tariff.allowance),
                cap_bytes: tariff.cap,
            }
        };
        Self {
            version: env!("CARGO_PKG_VERSION"),
            proxy: proxy.ports.proxy,
            policy: proxy.config.cache.policy.kind.name(),
            memory: TierUsageReport {
                capacity_bytes: usage.capacity,
                used_bytes: usage.used,
            },
            disk: usage.disk.map(|disk| TierUsageReport {
                capacity_bytes: disk.capacity,
                used_bytes: disk.used,
            }),
            links: proxy.egress.links().iter().map(link).collect(),
            peers: PeerReport::all(proxy),
            cluster_store_up: (proxy.peers.cluster.as_ref()).map(|it| it.database.is_up()),
        }
    }
}
