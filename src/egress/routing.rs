//! Chooses the order in which links are tried, and updates their health after each attempt.
//!
//! Invariant: health only changes the order. Every link that is not stopped is tried before a
//! request fails because its host is unreachable.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::error::{Blame, EgressError, Failure, Fault};
use super::health::Health;
use super::link::{Link, Payer};
use super::target::{Endpoint, Target};
use crate::books::Books;
use crate::config::{Hosts, Origin};
use crate::money::{LinkId, Quote};
use crate::policy::MissPrice;

pub struct Router {
    /// Indexed by `LinkId`.
    pub links: Arc<[Arc<Link>]>,
    pub books: Books,
}

/// The current state of a link that an origin may use.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub link: LinkId,
    pub name: Arc<str>,
    /// `None` if the link is stopped.
    pub quote: Option<Quote>,
    pub health: Health,
    pub latency: Option<Duration>,
}

impl Router {
    /// The links in the order that they would be tried.
    pub fn candidates(&self, links: &[LinkId], endpoint: Option<&Endpoint>) -> Vec<Candidate> {
        let mut candidates = self.by_price(links, endpoint);
        candidates.sort_by_key(|candidate| candidate.health.rank());
        candidates
    }

    fn by_price(&self, links: &[LinkId], endpoint: Option<&Endpoint>) -> Vec<Candidate> {
        let now = Instant::now();
        let candidate = |&link: &LinkId| {
            let quote = self.books.quote(link);
            let record = self.links[link.0].record.lock();
            Candidate {
                link,
                name: Arc::clone(&self.links[link.0].config.name),
                quote: quote.ok(),
                health: quote.map_or_else(Health::Stopped, |_| record.health(endpoint, now)),
                latency: record.latency(now),
            }
        };
        let mut candidates: Vec<_> = links.iter().map(candidate).collect();
        if candidates.len() > 1 {
            let order = self.books.order(
                candidates
                    .iter()
                    .map(|candidate| (candidate.link, candidate.latency)),
            );
            candidates
                .sort_by_key(|candidate| order.iter().position(|&link| link == candidate.link));
        }
        candidates
    }

    /// The price over the links that work, or over all of them if none does.
    pub fn miss_price(&self, origin: &Origin) -> MissPrice {
        // One failing host says nothing about the others that a wildcard matches.
        let is_whole_origin = |endpoint: &Endpoint| match (&origin.upstream, &origin.host.hosts) {
            (Some(upstream), _) => upstream.authority == *endpoint.authority(),
            (None, Hosts::One(host)) => {
                host.eq_ignore_ascii_case(endpoint.authority().host())
                    && origin.host.port.is_none_or(|port| port == endpoint.port())
            }
            (None, _) => false,
        };
        let now = Instant::now();
        let (mut all, mut working) = (Vec::new(), Vec::new());
        for &link in origin.links.iter() {
            let record = self.links[link.0].record.lock();
            all.push((link, record.latency(now)));
            if matches!(record.health(None, now), Health::Up)
                && !record.unreachable(now).any(is_whole_origin)
            {
                working.push((link, record.latency(now)));
            }
        }
        self.books
            .miss_price(if working.is_empty() { all } else { working })
    }

    /// Orders the links for a request, after briefly retesting any cheaper links that had failed.
    pub async fn plan(
        &self,
        links: &[LinkId],
        avoid: Option<LinkId>,
        target: &Target,
        payer: Payer<'_>,
    ) -> Itinerary<'_> {
        let mut candidates = self.by_price(links, Some(&target.endpoint));
        let first_up = candidates
            .iter()
            .position(|candidate| matches!(candidate.health, Health::Up));
        if let Some(cheaper @ 1..) = first_up
            && Box::pin(self.retest(&candidates[..cheaper], target, payer)).await
        {
            candidates = self.by_price(links, Some(&target.endpoint));
        }
        candidates
            .sort_by_key(|candidate| (Some(candidate.link) == avoid, candidate.health.rank()));

        let (mut ahead, mut failures) = (VecDeque::new(), Vec::new());
        for Candidate {
            link, name, health, ..
        } in candidates
        {
            match health {
                Health::Stopped(stopped) => failures.push(Failure {
                    link: name,
                    fault: Fault::Stopped(stopped),
                }),
                _ => ahead.push_back(&*self.links[link.0]),
            }
        }
        let (endpoint, behind) = (target.endpoint.clone(), Vec::new());
        Itinerary {
            endpoint,
            ahead,
            behind,
            failures,
        }
    }

    /// Starts the retests that are due, and returns whether there were any. A retest that takes
    /// longer than `RETEST_WAIT_TIMEOUT` continues in the background, to benefit later requests.
    async fn retest(&self, candidates: &[Candidate], target: &Target, payer: Payer<'_>) -> bool {
        let start = |candidate: &Candidate| {
            candidate.quote?;
            let link = Arc::clone(&self.links[candidate.link.0]);
            let fault = link.record.lock().claim_retest(
                &target.endpoint,
                link.timeouts.connect,
                Instant::now(),
            )?;
            let (links, target, tab) = (Arc::clone(&self.links), target.clone(), link.tab(payer));
            tab.overhead();
            Some(tokio::spawn(async move {
                if link.retest(target.clone(), fault, tab).await {
                    let stand_ins = links.iter().filter(|other| other.id != link.id);
                    stand_ins.for_each(|other| other.pool.drain(&target.endpoint));
                }
            }))
        };
        let retests: Vec<_> = candidates.iter().filter_map(start).collect();
        let any = !retests.is_empty();
        let _ = timeout(PATIENCE, join_all(retests)).await;
        any
    }
}

/// Tracks which links a request has tried and which remain.
pub struct Itinerary<'a> {
    endpoint: Endpoint,
    ahead: VecDeque<&'a Link>,
    /// The links that failed.
    behind: Vec<&'a Link>,
    failures: Vec<Failure>,
}

impl<'a> Itinerary<'a> {
    pub fn next_link(&mut self) -> Option<&'a Link> {
        self.ahead.pop_front()
    }

    pub fn is_last(&self) -> bool {
        self.ahead.is_empty()
    }

    pub fn arrived(self, link: &Link) {
        link.worked(&self.endpoint);
        self.behind
            .iter()
            .for_each(|failed| failed.outdone(&self.endpoint));
    }

    /// Records a failure. Failover continues only if the request `can_be_sent` again and another
    /// link may do better.
    pub fn failed(&mut self, link: &'a Link, fault: Fault, can_be_sent: bool) {
        if matches!(fault, Fault::Dns { .. } | Fault::DnsTimeout(_)) {
            // Links without a parent all use the same resolver, so they would all fail.
            let direct = |link: &Link| link.config.parent.is_none();
            for other in self.ahead.iter().filter(|link| direct(link)) {
                other.failed(&self.endpoint, fault.clone());
            }
            self.ahead.retain(|link| !direct(link));
        }
        if !can_be_sent || fault.blame() == Blame::Elsewhere {
            self.ahead.clear();
        }
        // A pooled connection that closes during an upload does not count against the link.
        if can_be_sent || !matches!(fault, Fault::Closed(_)) {
            link.failed(&self.endpoint, fault.clone());
            self.behind.push(link);
        }
        let link = Arc::clone(&link.config.name);
        self.failures.push(Failure { link, fault });
    }

    pub fn into_error(self) -> EgressError {
        EgressError::Links {
            endpoint: self.endpoint.to_string(),
            failures: self.failures,
        }
    }
}

/// How long the request that starts a retest waits for its result.
const PATIENCE: Duration = Duration::from_millis(250);
