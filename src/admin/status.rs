//! `/api/status`: the proxy's current state. The field names are a stable API.

use std::net::SocketAddr;

use serde::Serialize;

use super::explain::LinkState;
use super::peers::PeerReport;
use super::remedies;
use crate::egress::UplinkCandidate;
use crate::proxy::Proxy;

#[derive(Serialize)]
pub struct StatusReport {
    version: &'static str,
    /// The id of the serving process, which changes with an upgrade.
    pid: u32,
    /// Where the proxy port is bound.
    proxy: SocketAddr,
    policy: &'static str,
    memory: TierUsageReport,
    disk: Option<TierUsageReport>,
    /// Whether a larger cache might have kept more.
    short_of_space: bool,
    /// In the config's order.
    links: Vec<LinkStatusReport>,
    peers: Vec<PeerReport>,
    requests: RequestsReport,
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
    /// At the recent rate; `None` if the limit is used up, or lasts the period.
    allowance_seconds_left: Option<u64>,
    cap_seconds_left: Option<u64>,
}

/// Since the process started.
#[derive(Serialize)]
struct RequestsReport {
    total: u64,
    failed: u64,
    /// In the last five minutes.
    recent_total: u64,
    recent_failed: u64,
    /// Failures and refusals, most frequent first.
    errors: Vec<ErrorCounts>,
}

#[derive(Serialize)]
struct ErrorCounts {
    status: u16,
    /// One word, and then the same for a person.
    reason: &'static str,
    why: &'static str,
    refused: bool,
    count: u64,
    last_host: Option<String>,
    last_seconds_ago: u64,
}

impl StatusReport {
    pub fn of(proxy: &Proxy) -> Self {
        let usage = proxy.store.usage();
        let totals = proxy.accounting.snapshot().links;
        let link = |link: &UplinkCandidate| {
            // During a reload, the ledger may already have the next config's links.
            let totals = totals.get(link.link.0).filter(|it| it.name == link.name);
            let tariff = &proxy.config.links[link.link.0].tariff;
            LinkStatusReport {
                state: LinkState::of(link),
                allowance_bytes: (tariff.allowance > 0).then_some(tariff.allowance),
                cap_bytes: tariff.cap,
                allowance_seconds_left: totals.and_then(|it| Some(it.allowance_lasts?.as_secs())),
                cap_seconds_left: totals.and_then(|it| Some(it.cap_lasts?.as_secs())),
            }
        };
        Self {
            version: env!("CARGO_PKG_VERSION"),
            pid: std::process::id(),
            proxy: proxy.ports.proxy,
            policy: proxy.config.cache.policy.kind.name(),
            short_of_space: remedies::is_short_of_space(&usage),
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
            requests: RequestsReport::of(proxy),
            cluster_store_up: (proxy.peers.cluster.as_ref()).map(|it| it.database.is_up()),
        }
    }
}

impl RequestsReport {
    fn of(proxy: &Proxy) -> Self {
        let failures = &proxy.metrics.failures;
        let errors = failures.by_cause().into_iter();
        let mut errors: Vec<_> = errors
            .map(|(cause, it)| ErrorCounts {
                status: cause.status.as_u16(),
                reason: cause.name,
                why: cause.describe(),
                refused: cause.is_refusal(),
                count: it.count,
                last_host: it.last_host,
                last_seconds_ago: it.last_at.elapsed().as_secs(),
            })
            .collect();
        errors.sort_by_key(|error| std::cmp::Reverse(error.count));
        let (all, recent) = failures.totals(proxy.metrics.requests());
        Self {
            total: all.requests,
            failed: all.failed,
            recent_total: recent.requests,
            recent_failed: recent.failed,
            errors,
        }
    }
}
