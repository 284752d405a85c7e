//! Tracks each link's failures and latency.
//!
//! Invariant: a link is marked down only on evidence that the link itself is at fault. A host that
//! no link can reach does not count against any link.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use tokio::time::Instant;

use super::error::{AttemptError, FaultSide};
use super::target::Endpoint;
use crate::billing::CapReached;

/// Whether a link works for a given host.
#[derive(Clone, Debug)]
pub enum Health {
    Up,
    /// The link failed for this host.
    Unreachable(AttemptError),
    /// The link fails for every host.
    Down(AttemptError),
    /// The link's tariff allows no more traffic.
    Stopped(CapReached),
}

impl Health {
    /// Links are tried in order of rank, then of price.
    pub(super) fn rank(&self) -> u8 {
        match self {
            Self::Up => 0,
            Self::Unreachable(_) => 1,
            Self::Down(_) => 2,
            Self::Stopped(_) => 3,
        }
    }
}

impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Up => f.write_str("up"),
            Self::Unreachable(fault) => write!(f, "failing for this host: {fault}"),
            Self::Down(fault) => write!(f, "down: {fault}"),
            Self::Stopped(why) => write!(f, "stopped: {why}"),
        }
    }
}

/// One link's recent failures and response times.
#[derive(Default)]
pub struct LinkHealth {
    down: Option<RecentFailure>,
    unreachable: HashMap<Endpoint, RecentFailure>,
    /// Hosts that this link failed to reach but another link reached, since this link's last
    /// success.
    strikes: Vec<Endpoint>,
    latency: Option<(Duration, Instant)>,
}

#[derive(Clone)]
struct RecentFailure {
    fault: AttemptError,
    retest_at: Instant,
}

impl RecentFailure {
    fn is_active(&self, now: Instant) -> bool {
        now < self.retest_at + FAILURE_TTL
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
        fault(failure).map_or(Health::Up, Health::Unreachable)
    }

    /// The hosts that this link currently fails to reach.
    pub fn unreachable(&self, now: Instant) -> impl Iterator<Item = &Endpoint> {
        let failures = self.unreachable.iter();
        failures.filter_map(move |(endpoint, failure)| failure.is_active(now).then_some(endpoint))
    }

    /// Returns whether the link was thought to be down.
    pub fn record_success(&mut self, endpoint: &Endpoint) -> bool {
        self.strikes.clear();
        if !self.unreachable.is_empty() {
            self.unreachable.remove(endpoint);
        }
        self.down.take().is_some()
    }

    pub fn record_failure(&mut self, endpoint: &Endpoint, fault: AttemptError, now: Instant) {
        let retest_at = now + RETEST_INTERVAL;
        self.down.take_if(|down| !down.is_active(now));
        if let Some(down) = &mut self.down {
            down.retest_at = retest_at;
        }
        match fault.side() {
            FaultSide::Link => self.down = Some(RecentFailure { fault, retest_at }),
            FaultSide::LinkOrHost => {
                if self.unreachable.len() >= MAX_UNREACHABLE_HOSTS {
                    // Clearing the map costs only one more failed attempt for each host.
                    self.unreachable.clear();
                }
                self.unreachable
                    .insert(endpoint.clone(), RecentFailure { fault, retest_at });
            }
            FaultSide::Elsewhere => {}
        }
    }

    /// Notes that another link reached a host that this one had just failed for.
    pub fn note_other_link_succeeded(&mut self, endpoint: &Endpoint) {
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

    /// If a retest is due, reserves it for the caller for `limit` and returns the last error.
    pub fn claim_retest(
        &mut self,
        endpoint: &Endpoint,
        limit: Duration,
        now: Instant,
    ) -> Option<AttemptError> {
        let down = self.down.as_mut().filter(|down| down.is_active(now));
        let failure = down.or(self.unreachable.get_mut(endpoint))?;
        (failure.retest_at <= now).then(|| {
            failure.retest_at = now + limit + RETEST_INTERVAL;
            failure.fault.clone()
        })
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
/// A failure expires after this long if the link is not retested.
const FAILURE_TTL: Duration = Duration::from_secs(600);
const MAX_STRIKES: usize = 3;
const MAX_UNREACHABLE_HOSTS: usize = 1024;
/// A longer wait is caused by a long poll or a busy origin, not by the link.
const MAX_LATENCY_SAMPLE: Duration = Duration::from_secs(2);
const LATENCY_TTL: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: usize) -> Endpoint {
        Endpoint::new(&format!("{number}.example").parse().unwrap(), 80).unwrap()
    }

    fn connect_timeout() -> AttemptError {
        AttemptError::ConnectTimeout("connecting".into())
    }

    #[test]
    fn many_dead_origins_leave_the_link_up_and_use_bounded_memory() {
        let (mut health, now) = (LinkHealth::default(), Instant::now());
        (1..=5_000).for_each(|number| health.record_failure(&host(number), connect_timeout(), now));
        assert!(matches!(health.status(Some(&host(0)), now), Health::Up));
        assert!(matches!(
            health.status(Some(&host(5_000)), now),
            Health::Unreachable(_)
        ));
        assert!(health.unreachable(now).count() <= MAX_UNREACHABLE_HOSTS);
    }

    #[test]
    fn a_link_is_down_once_others_reach_three_hosts_in_a_row_that_it_cannot() {
        let (mut health, now) = (LinkHealth::default(), Instant::now());
        let is_down_after = |health: &mut LinkHealth, number| {
            health.record_failure(&host(number), connect_timeout(), now);
            health.note_other_link_succeeded(&host(number));
            matches!(health.status(None, now), Health::Down(_))
        };
        assert_eq!(
            [1, 1, 1, 2].map(|number| is_down_after(&mut health, number)),
            [false; 4]
        );
        health.record_success(&host(0));
        assert_eq!(
            [3, 4, 5].map(|number| is_down_after(&mut health, number)),
            [false, false, true]
        );
        assert!(health.record_success(&host(0)));
        assert!(matches!(health.status(None, now), Health::Up));
    }

    #[test]
    fn one_retest_runs_at_a_time_and_an_untested_failure_expires() {
        let (mut health, start) = (LinkHealth::default(), Instant::now());
        let limit = Duration::from_secs(10);
        health.record_failure(&host(1), AttemptError::ParentCredentials, start);
        let claims = [0, 1, 2, 11, 12].map(|second| {
            let now = start + Duration::from_secs(second);
            health.claim_retest(&host(2), limit, now).is_some()
        });
        assert_eq!(claims, [false, true, false, false, true]);
        assert!(matches!(
            health.status(None, start + 2 * FAILURE_TTL),
            Health::Up
        ));
    }

    #[test]
    fn latency_is_a_moving_average_that_caps_long_polls_and_expires() {
        let (mut health, now) = (LinkHealth::default(), Instant::now());
        health.record_latency(Duration::from_millis(80), now);
        health.record_latency(Duration::from_secs(55), now);
        assert_eq!(health.latency(now), Some(Duration::from_millis(320)));
        assert_eq!(health.latency(now + LATENCY_TTL), None);
    }
}
