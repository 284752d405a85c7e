//! Tracks each link's failures and latency.
//!
//! Invariant: a link is reported as up only after a success, and as down only on evidence that the
//! link itself is at fault. One host that no link can reach does not count against any link.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use tokio::time::Instant;

use super::error::{AttemptError, FaultSide};
use super::probe_schedule::{EVIDENCE_TTL, ProbeSchedule};
use super::target::{ConnectPurpose, ConnectTarget, Endpoint};
use crate::billing::CapReached;

/// Whether a link works for a given host.
#[derive(Clone, Debug)]
pub enum Health {
    Up,
    /// The link has neither worked nor failed lately.
    Untested,
    /// The link fails for this host, whose traffic takes another link.
    Bypassed(Endpoint, AttemptError),
    /// The link failed for this host.
    Unreachable(AttemptError),
    /// The link fails for every host.
    Down(AttemptError),
    /// The link's tariff allows no more traffic.
    Stopped(CapReached),
}

impl Health {
    /// Whether no failure is known.
    pub fn is_usable(&self) -> bool {
        matches!(self, Self::Up | Self::Untested)
    }

    /// Links are tried in order of rank, then of price.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::Up | Self::Untested => 0,
            Self::Bypassed(..) | Self::Unreachable(_) => 1,
            Self::Down(_) => 2,
            Self::Stopped(_) => 3,
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Up => f.write_str("up"),
            Self::Untested => f.write_str("not tested"),
            Self::Bypassed(host, fault) => {
                write!(f, "failing: another link reaches {host}, but here {fault}")
            }
            Self::Unreachable(fault) => write!(f, "failing for this host: {fault}"),
            Self::Down(fault) => write!(f, "down: {fault}"),
            Self::Stopped(why) => write!(f, "stopped: {why}"),
        }
    }
}

/// One link's recent failures and response times.
pub struct LinkHealth {
    down: Option<RecentFailure>,
    unreachable: HashMap<Endpoint, RecentFailure>,
    /// Hosts that this link failed to reach but another link reached, since this link's last
    /// success.
    strikes: Vec<Endpoint>,
    latency: Option<(Duration, Instant)>,
    probes: ProbeSchedule,
    /// The latest hosts that may use this link and that some link reached, newest first.
    probe_targets: Vec<ConnectTarget>,
    last_reached: Option<Endpoint>,
}

impl Default for LinkHealth {
    fn default() -> Self {
        Self {
            down: None,
            unreachable: HashMap::new(),
            strikes: Vec::new(),
            latency: None,
            probes: ProbeSchedule::new(Instant::now()),
            probe_targets: Vec::new(),
            last_reached: None,
        }
    }
}

#[derive(Clone)]
struct RecentFailure {
    fault: AttemptError,
    retest_at: Instant,
    /// Whether another link then reached the host.
    is_bypassed: bool,
}

impl RecentFailure {
    fn new(fault: AttemptError, now: Instant) -> Self {
        Self {
            fault,
            retest_at: now + RETEST_INTERVAL,
            is_bypassed: false,
        }
    }

    fn is_active(&self, now: Instant) -> bool {
        now < self.retest_at + EVIDENCE_TTL
    }
}

impl LinkHealth {
    pub fn status(&self, endpoint: Option<&Endpoint>, now: Instant) -> Health {
        let fault = |failure: Option<&RecentFailure>| {
            Some(
                failure
                    .filter(|failure| failure.is_active(now))?
                    .fault
                    .clone(),
            )
        };
        if let Some(fault) = fault(self.down.as_ref()) {
            return Health::Down(fault);
        }
        let failure = endpoint.and_then(|endpoint| self.unreachable.get(endpoint));
        match fault(failure) {
            Some(fault) => Health::Unreachable(fault),
            None if self.probes.has_recent_success(now) => Health::Up,
            None => Health::Untested,
        }
    }

    /// A host that this link fails for and another link reaches, if there is one.
    pub fn bypassed(&self, now: Instant) -> Option<Health> {
        let failures = self.unreachable.iter();
        let bypassed = failures.filter(|(_, it)| it.is_bypassed && it.is_active(now));
        let (endpoint, failure) = bypassed.max_by_key(|(_, it)| it.retest_at)?;
        Some(Health::Bypassed(endpoint.clone(), failure.fault.clone()))
    }

    pub fn is_failing(&self, now: Instant) -> bool {
        !self.status(None, now).is_usable() || self.bypassed(now).is_some()
    }

    /// Whether the link works, may be used for this host, and has not failed for it.
    pub fn reaches(&self, endpoint: &Endpoint, now: Instant) -> bool {
        matches!(self.status(Some(endpoint), now), Health::Up)
            && (self.probe_targets.iter()).any(|target| target.endpoint == *endpoint)
    }

    /// The hosts that this link currently fails to reach.
    pub fn unreachable(&self, now: Instant) -> impl Iterator<Item = &Endpoint> {
        let failures = self.unreachable.iter();
        failures.filter_map(move |(endpoint, failure)| failure.is_active(now).then_some(endpoint))
    }

    /// Returns whether the link was thought to be down.
    pub fn record_success(&mut self, endpoint: &Endpoint, now: Instant) -> bool {
        self.probes.record_success(now);
        if self.last_reached.as_ref() != Some(endpoint) {
            self.last_reached = Some(endpoint.clone());
        }
        self.strikes.clear();
        if !self.unreachable.is_empty() {
            self.unreachable.remove(endpoint);
        }
        self.down.take().is_some()
    }

    pub fn record_failure(&mut self, endpoint: &Endpoint, fault: AttemptError, now: Instant) {
        self.down.take_if(|down| !down.is_active(now));
        if let Some(down) = &mut self.down {
            down.retest_at = now + RETEST_INTERVAL;
        }
        match fault.side() {
            FaultSide::Link => self.record_down(fault, now),
            FaultSide::LinkOrHost => {
                if self.unreachable.len() >= MAX_UNREACHABLE_HOSTS {
                    // Clearing the map costs only one more failed attempt for each host.
                    self.unreachable.clear();
                }
                let mut failure = RecentFailure::new(fault, now);
                failure.is_bypassed = self.is_bypassed(endpoint);
                self.unreachable.insert(endpoint.clone(), failure);
            }
            FaultSide::Elsewhere => {}
        }
    }

    pub fn record_down(&mut self, fault: AttemptError, now: Instant) {
        self.down = Some(RecentFailure::new(fault, now));
        self.forget_success();
    }

    pub fn forget_success(&mut self) {
        self.probes.forget_success();
    }

    fn is_bypassed(&self, endpoint: &Endpoint) -> bool {
        (self.unreachable.get(endpoint)).is_some_and(|failure| failure.is_bypassed)
    }

    /// Notes that another link reached a host that this one had just failed for.
    pub fn note_other_link_succeeded(&mut self, endpoint: &Endpoint) {
        if let Some(failure) = self.unreachable.get_mut(endpoint) {
            failure.is_bypassed = true;
        }
        if self.down.is_some()
            || self
                .strikes
                .iter()
                .any(|struck| struck.host() == endpoint.host())
        {
            return;
        }
        self.strikes.push(endpoint.clone());
        if self.strikes.len() >= MAX_STRIKES {
            self.strikes.clear();
            self.down = self.unreachable.get(endpoint).cloned();
        }
    }

    /// If a retest is due, reserves it for the caller for `limit`.
    pub fn claim_retest(&mut self, endpoint: &Endpoint, limit: Duration, now: Instant) -> bool {
        let down = self.down.as_mut().filter(|down| down.is_active(now));
        let failure = down.or(self.unreachable.get_mut(endpoint));
        let due = failure.filter(|failure| failure.retest_at <= now);
        due.map(|failure| failure.retest_at = now + limit + RETEST_INTERVAL)
            .is_some()
    }

    /// Notes a host that probes may connect to. A tunnel to a port other than https's is left out:
    /// a service such as SSH bans addresses that connect and say nothing.
    pub fn add_probe_target(&mut self, target: &ConnectTarget) {
        let is_same_host = |known: &ConnectTarget| known.endpoint.host() == target.endpoint.host();
        let is_web = target.purpose != ConnectPurpose::Tunnel || target.endpoint.port() == 443;
        if is_web && self.probe_targets.first() != Some(target) {
            self.probe_targets.retain(|known| !is_same_host(known));
            self.probe_targets.insert(0, target.clone());
        }
        if self.probe_targets.len() > MAX_PROBE_TARGETS {
            // A link that reaches only some hosts, such as a peering link, needs one of those.
            let is_spare = |it: &ConnectTarget| Some(&it.endpoint) != self.last_reached.as_ref();
            let oldest = self.probe_targets.iter().rposition(is_spare);
            self.probe_targets.remove(oldest.unwrap_or_default());
        }
    }

    /// The hosts to probe, starting with those whose traffic has moved to another link.
    pub fn probe_targets(&self) -> Vec<ConnectTarget> {
        let mut targets = self.probe_targets.clone();
        targets.sort_by_key(|target| !self.is_bypassed(&target.endpoint));
        targets
    }

    /// Returns whether a probe is due. If so, the caller runs it and calls [`Self::finish_probe`].
    pub fn start_probe(&mut self, interval: Duration, now: Instant) -> bool {
        self.probes.start(self.is_failing(now), interval, now)
    }

    pub fn finish_probe(&mut self, now: Instant) {
        self.probes.finish(now);
    }

    /// The moving average of the time to response headers. The value expires, so that a slow link
    /// is tried again.
    pub fn latency(&self, now: Instant) -> Option<Duration> {
        let (mean, measured) = self.latency?;
        (now < measured + LATENCY_TTL).then_some(mean)
    }

    pub fn record_latency(&mut self, wait: Duration, now: Instant) {
        let wait = wait.min(MAX_LATENCY_SAMPLE);
        let mean = self.latency(now).map_or(wait, |mean| (7 * mean + wait) / 8);
        self.latency = Some((mean, now));
    }
}

/// How long after a failure a link is next tested.
const RETEST_INTERVAL: Duration = Duration::from_secs(1);
/// A link that fails for this many hosts in a row, all of which are known to work, is down.
pub const MAX_STRIKES: usize = 3;
pub const MAX_PROBE_TARGETS: usize = MAX_STRIKES;
const MAX_UNREACHABLE_HOSTS: usize = 1024;
/// A longer wait is caused by a long poll or a busy origin, not by the link.
const MAX_LATENCY_SAMPLE: Duration = Duration::from_secs(2);
const LATENCY_TTL: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests;
