//! Tracks each link's failures and latency.
//!
//! Invariant: a link is marked down only on evidence that the link itself is at fault. A host that
//! no link can reach does not count against any link.

use std::collections::HashMap;
use std::fmt;
use std::time::Duration;

use tokio::time::Instant;

use super::error::{Blame, Fault};
use super::target::Endpoint;
use crate::money::Stopped;

/// Whether a link works for a given host.
#[derive(Clone, Debug)]
pub enum Health {
    Up,
    /// The link failed for this host.
    Unreachable(Fault),
    /// The link fails for every host.
    Down(Fault),
    /// The link's tariff allows no more traffic.
    Stopped(Stopped),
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
pub struct Record {
    down: Option<Mark>,
    unreachable: HashMap<Endpoint, Mark>,
    /// Hosts that this link failed to reach but another link reached, since this link's last
    /// success.
    strikes: Vec<Endpoint>,
    latency: Option<(Duration, Instant)>,
}

#[derive(Clone)]
struct Mark {
    fault: Fault,
    retest: Instant,
}

impl Mark {
    fn holds(&self, now: Instant) -> bool {
        now < self.retest + MEMORY
    }
}

impl Record {
    pub fn health(&self, endpoint: Option<&Endpoint>, now: Instant) -> Health {
        let fault = |mark: Option<&Mark>| Some(mark.filter(|mark| mark.holds(now))?.fault.clone());
        if let Some(fault) = fault(self.down.as_ref()) {
            return Health::Down(fault);
        }
        let mark = endpoint.and_then(|endpoint| self.unreachable.get(endpoint));
        fault(mark).map_or(Health::Up, Health::Unreachable)
    }

    /// The hosts that this link currently fails to reach.
    pub fn unreachable(&self, now: Instant) -> impl Iterator<Item = &Endpoint> {
        let marks = self.unreachable.iter();
        marks.filter_map(move |(endpoint, mark)| mark.holds(now).then_some(endpoint))
    }

    /// Returns whether the link was thought to be down.
    pub fn worked(&mut self, endpoint: &Endpoint) -> bool {
        self.strikes.clear();
        if !self.unreachable.is_empty() {
            self.unreachable.remove(endpoint);
        }
        self.down.take().is_some()
    }

    pub fn failed(&mut self, endpoint: &Endpoint, fault: Fault, now: Instant) {
        let retest = now + RETEST;
        self.down.take_if(|down| !down.holds(now));
        if let Some(down) = &mut self.down {
            down.retest = retest;
        }
        match fault.blame() {
            Blame::Link => self.down = Some(Mark { fault, retest }),
            Blame::Path => {
                if self.unreachable.len() >= HOSTS {
                    // Clearing the map costs only one more failed attempt for each host.
                    self.unreachable.clear();
                }
                self.unreachable
                    .insert(endpoint.clone(), Mark { fault, retest });
            }
            Blame::Elsewhere => {}
        }
    }

    /// Notes that another link reached a host that this one had just failed for.
    pub fn outdone(&mut self, endpoint: &Endpoint) {
        if self.down.is_some()
            || self
                .strikes
                .iter()
                .any(|struck| struck.host() == endpoint.host())
        {
            return;
        }
        self.strikes.push(endpoint.clone());
        if self.strikes.len() >= STRIKES {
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
    ) -> Option<Fault> {
        let down = self.down.as_mut().filter(|down| down.holds(now));
        let mark = down.or(self.unreachable.get_mut(endpoint))?;
        (mark.retest <= now).then(|| {
            mark.retest = now + limit + RETEST;
            mark.fault.clone()
        })
    }

    /// The moving average of the time to response headers. The value expires, so that a slow link
    /// is tried again.
    pub fn latency(&self, now: Instant) -> Option<Duration> {
        let (mean, measured) = self.latency?;
        (now < measured + LATENCY_MEMORY).then_some(mean)
    }

    pub fn answered(&mut self, wait: Duration, now: Instant) {
        let wait = wait.min(LONGEST_SAMPLE);
        let mean = self.latency(now).map_or(wait, |mean| (7 * mean + wait) / 8);
        self.latency = Some((mean, now));
    }
}

/// How long after a failure a link is next tested.
const RETEST: Duration = Duration::from_secs(1);
/// A failure expires after this long if the link is not retested.
const MEMORY: Duration = Duration::from_secs(600);
const STRIKES: usize = 3;
const HOSTS: usize = 1024;
/// A longer wait is caused by a long poll or a busy origin, not by the link.
const LONGEST_SAMPLE: Duration = Duration::from_secs(2);
const LATENCY_MEMORY: Duration = Duration::from_secs(60);

#[cfg(test)]
mod tests {
    use super::*;

    fn host(number: usize) -> Endpoint {
        Endpoint::new(&format!("{number}.example").parse().unwrap(), 80).unwrap()
    }

    fn silence() -> Fault {
        Fault::ConnectTimeout("connecting".into())
    }

    #[test]
    fn dead_origins_however_many_leave_the_link_up_and_its_record_small() {
        let (mut record, now) = (Record::default(), Instant::now());
        (1..=5_000).for_each(|number| record.failed(&host(number), silence(), now));
        assert!(matches!(record.health(Some(&host(0)), now), Health::Up));
        assert!(matches!(
            record.health(Some(&host(5_000)), now),
            Health::Unreachable(_)
        ));
        assert!(record.unreachable(now).count() <= HOSTS);
    }

    #[test]
    fn a_link_is_down_once_others_reach_three_hosts_in_a_row_that_it_cannot() {
        let (mut record, now) = (Record::default(), Instant::now());
        let is_down_after = |record: &mut Record, number| {
            record.failed(&host(number), silence(), now);
            record.outdone(&host(number));
            matches!(record.health(None, now), Health::Down(_))
        };
        assert_eq!(
            [1, 1, 1, 2].map(|number| is_down_after(&mut record, number)),
            [false; 4]
        );
        record.worked(&host(0));
        assert_eq!(
            [3, 4, 5].map(|number| is_down_after(&mut record, number)),
            [false, false, true]
        );
        assert!(record.worked(&host(0)));
        assert!(matches!(record.health(None, now), Health::Up));
    }

    #[test]
    fn one_retest_runs_at_a_time_and_an_untested_failure_is_forgotten() {
        let (mut record, start) = (Record::default(), Instant::now());
        let limit = Duration::from_secs(10);
        record.failed(&host(1), Fault::ParentCredentials, start);
        let claims = [0, 1, 2, 11, 12].map(|second| {
            let now = start + Duration::from_secs(second);
            record.claim_retest(&host(2), limit, now).is_some()
        });
        assert_eq!(claims, [false, true, false, false, true]);
        assert!(matches!(
            record.health(None, start + 2 * MEMORY),
            Health::Up
        ));
    }

    #[test]
    fn latency_is_a_mean_that_resists_long_polls_and_lapses() {
        let (mut record, now) = (Record::default(), Instant::now());
        record.answered(Duration::from_millis(80), now);
        record.answered(Duration::from_secs(55), now);
        assert_eq!(record.latency(now), Some(Duration::from_millis(320)));
        assert_eq!(record.latency(now + LATENCY_MEMORY), None);
    }
}
