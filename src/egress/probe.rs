//! Health probes: connections that test a link which is failing or idle.
//!
//! Invariant: a probe sends an origin no request, its bytes are billed to its link, and it connects
//! only to a host that a client has reached or that the config names.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{join, join_all};
use tokio::time::Instant;

use super::Egress;
use super::dial::forwarding_parent;
use super::error::{AttemptError, FaultSide};
use super::health::{MAX_PROBE_TARGETS, MAX_STRIKES};
use super::link::Uplink;
use super::target::{ConnectPurpose, ConnectTarget, Endpoint, UpstreamProtocol};
use crate::config::ProxyConfig;
use crate::destination_guard::AddressScope;

/// What a probe found out about a link.
enum ProbeOutcome {
    Reached(Endpoint),
    Down(AttemptError),
    /// Nothing was reached, but the hosts may be at fault.
    Inconclusive,
}

impl Egress {
    /// Starts the probes that are due.
    pub fn probe_links(self: &Arc<Self>, config: &Arc<ProxyConfig>, interval: Duration) {
        let is_due = |link: &&Arc<Uplink>| {
            self.router.accounting.quote(link.id).is_ok()
                && link.health.lock().start_probe(interval, Instant::now())
        };
        let due = self.router.links.iter().filter(is_due);
        for link in due.take(MAX_NEW_PROBES) {
            let (egress, config, link) = (self.clone(), config.clone(), link.clone());
            tokio::spawn(async move {
                match egress.probe(&link, &probe_targets(&link, &config)).await {
                    ProbeOutcome::Reached(endpoint) => link.record_success(&endpoint),
                    ProbeOutcome::Down(fault) => link.record_down(fault),
                    ProbeOutcome::Inconclusive => link.health.lock().forget_success(),
                }
                link.health.lock().finish_probe(Instant::now());
            });
        }
    }

    async fn probe(&self, link: &Uplink, targets: &[ConnectTarget]) -> ProbeOutcome {
        let Some((first, others)) = targets.split_first() else {
            return probe_parent(link).await;
        };
        let fault = match link.reach(first).await {
            Ok(()) => return ProbeOutcome::Reached(first.endpoint.clone()),
            Err(fault) => fault,
        };
        match fault.side() {
            FaultSide::Link => return ProbeOutcome::Down(fault),
            FaultSide::Elsewhere => return ProbeOutcome::Inconclusive,
            FaultSide::LinkOrHost => {}
        }
        let attempts = join_all(others.iter().map(|target| link.reach(target)));
        let (attempts, parent) = join(attempts, probe_parent(link)).await;
        if let Some(index) = attempts.iter().position(Result::is_ok) {
            return ProbeOutcome::Reached(others[index].endpoint.clone());
        }
        if matches!(parent, ProbeOutcome::Down(_)) {
            return parent;
        }
        if targets.len() >= MAX_STRIKES || self.is_reached_by_other_link(link, first).await {
            return ProbeOutcome::Down(fault);
        }
        parent
    }

    /// Tries one other link that is thought to reach `target`.
    async fn is_reached_by_other_link(&self, link: &Uplink, target: &ConnectTarget) -> bool {
        let other = self.router.links.iter().find(|other| {
            other.id != link.id && (other.health.lock()).reaches(&target.endpoint, Instant::now())
        });
        match other {
            Some(other) => other.reach(target).await.is_ok(),
            None => false,
        }
    }
}

impl Uplink {
    /// Connects to `target`, and closes the connection without sending a request.
    pub(super) async fn reach(&self, target: &ConnectTarget) -> Result<(), AttemptError> {
        let mut target = target.clone();
        // Connecting to a forwarding parent proves little, so it is asked for a tunnel.
        let is_forwarded = forwarding_parent(&self.config, &target).is_some();
        if is_forwarded {
            target.purpose = ConnectPurpose::Tunnel;
        }
        match self.open(&target, self.probe_usage_meter()).await {
            // Many parents refuse to tunnel to a plain http port, and still forward to it.
            Err(AttemptError::ParentStatus(status))
                if is_forwarded && !matches!(status.as_u16(), 502..=504) =>
            {
                Ok(())
            }
            outcome => outcome.map(drop),
        }
    }
}

/// The hosts that clients reached last, or else the upstreams that may use the link.
fn probe_targets(link: &Uplink, config: &ProxyConfig) -> Vec<ConnectTarget> {
    let health = link.health.lock();
    let (mut targets, is_failing) = (health.probe_targets(), health.is_failing(Instant::now()));
    drop(health);
    if targets.is_empty() {
        let origins = config.origins.iter();
        let origins = origins.filter(|it| it.upstream.is_some() && it.links.contains(&link.id));
        let (uri, anyone) = (http::Uri::default(), [0; 4].into());
        let upstreams =
            origins.flat_map(|it| ConnectTarget::of(it, &uri, anyone, ConnectPurpose::Download));
        targets.extend(upstreams.take(MAX_PROBE_TARGETS));
        targets.sort_by(|a, b| a.endpoint.host().cmp(b.endpoint.host()));
        targets.dedup_by(|a, b| a.endpoint.host() == b.endpoint.host());
    }
    // A TLS handshake costs kilobytes. Only a link that may have failed in one has to repeat it.
    for target in &mut targets {
        if target.transport == UpstreamProtocol::Tls && !is_failing {
            (target.transport, target.purpose) = (UpstreamProtocol::Plain, ConnectPurpose::Tunnel);
        }
    }
    targets
}

/// Asks the link's parent for a host that cannot exist (RFC 6761 §6.4). A working parent refuses at
/// once, so a time-out is its own fault and not that of an origin.
async fn probe_parent(link: &Uplink) -> ProbeOutcome {
    let Some(parent) = &link.config.parent else {
        return ProbeOutcome::Inconclusive;
    };
    let host = http::uri::Authority::from_static("farthing.invalid");
    let target = ConnectTarget {
        transport: UpstreamProtocol::Plain,
        purpose: ConnectPurpose::Tunnel,
        scope: AddressScope::Public,
        endpoint: Endpoint::new(&host, 443).expect("it is a valid host"),
    };
    match link.reach(&target).await {
        Ok(()) | Err(AttemptError::ParentStatus(_) | AttemptError::ParentReply(_)) => {
            ProbeOutcome::Reached(target.endpoint)
        }
        Err(fault) if fault.side() == FaultSide::Link => ProbeOutcome::Down(fault),
        Err(fault) if fault.is_timeout() => ProbeOutcome::Down(AttemptError::ParentDown {
            parent: parent.address.clone(),
            fault: Box::new(fault),
        }),
        Err(_) => ProbeOutcome::Inconclusive,
    }
}

/// The probes that one call starts, so that thousands of links do not all open sockets at once.
const MAX_NEW_PROBES: usize = 16;
