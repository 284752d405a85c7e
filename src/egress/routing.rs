//! Chooses the order in which links are tried, and updates their health after each attempt.
//!
//! Invariant: health only changes the order. Every link that is not stopped, and that the payer's
//! limits allow, is tried before a request fails because its host is unreachable.

use std::collections::{HashMap, HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::time::{Instant, timeout};

use super::error::{AttemptError, EgressError, FaultSide, LinkFailure};
use super::health::Health;
use super::link::Uplink;
use super::target::{ConnectTarget, Endpoint};
use crate::accounting::{Accounting, FetchRefusal, Payer};
use crate::billing::{LinkId, Quote};
use crate::config::{Hosts, OriginConfig};
use crate::policy::MissPrice;

pub struct LinkRouter {
    /// Indexed by `LinkId`.
    pub links: Arc<[Arc<Uplink>]>,
    pub accounting: Accounting,
}

/// The current state of a link that an origin may use.
#[derive(Clone, Debug)]
pub struct UplinkCandidate {
    pub link: LinkId,
    pub name: Arc<str>,
    /// `None` if the link is stopped.
    pub quote: Option<Quote>,
    pub health: Health,
    pub latency: Option<Duration>,
}

impl LinkRouter {
    /// The links in the order that they would be tried.
    pub fn candidates(
        &self,
        links: &[LinkId],
        endpoint: Option<&Endpoint>,
    ) -> Vec<UplinkCandidate> {
        let mut candidates = self.by_price(links, endpoint);
        candidates.sort_by_key(|candidate| candidate.health.rank());
        candidates
    }

    /// A link's state for all hosts together.
    pub fn overview(&self, link: LinkId) -> UplinkCandidate {
        let mut candidate = self.candidate(link, None, Instant::now());
        if candidate.health.is_usable()
            && let Some(bypassed) = self.links[link.0].health.lock().bypassed(Instant::now())
        {
            candidate.health = bypassed;
        }
        candidate
    }

    fn candidate(
        &self,
        link: LinkId,
        endpoint: Option<&Endpoint>,
        now: Instant,
    ) -> UplinkCandidate {
        let quote = self.accounting.quote(link);
        let health = self.links[link.0].health.lock();
        UplinkCandidate {
            link,
            name: Arc::clone(&self.links[link.0].config.name),
            quote: quote.ok(),
            health: quote.map_or_else(Health::Stopped, |_| health.status(endpoint, now)),
            latency: health.latency(now),
        }
    }

    fn by_price(&self, links: &[LinkId], endpoint: Option<&Endpoint>) -> Vec<UplinkCandidate> {
        let now = Instant::now();
        let candidate = |&link: &LinkId| self.candidate(link, endpoint, now);
        let mut candidates: Vec<_> = links.iter().map(candidate).collect();
        if candidates.len() > 1 {
            let order = self.accounting.order_by_price(
                candidates
                    .iter()
                    .map(|candidate| (candidate.link, candidate.latency)),
            );
            let ranks: HashMap<_, usize> = order.iter().map(|link| link.0).zip(0..).collect();
            candidates.sort_by_key(|candidate| ranks.get(&candidate.link.0));
        }
        candidates
    }

    /// The price over the links that work, or over all of them if none does.
    pub fn miss_price(&self, origin: &OriginConfig) -> MissPrice {
        self.price_over(&origin.links, |endpoint| is_whole_origin(origin, endpoint))
    }

    /// [`Self::miss_price`] for each origin. Those that share a list of links are priced once,
    /// unless some link cannot reach them.
    pub fn miss_prices(&self, origins: &[Arc<OriginConfig>]) -> Vec<MissPrice> {
        let (now, mut unreachable) = (Instant::now(), HashSet::new());
        for link in self.links.iter() {
            unreachable.extend(link.health.lock().unreachable(now).cloned());
        }
        let mut by_list = HashMap::new();
        let price = |origin: &Arc<OriginConfig>| {
            if unreachable.iter().any(|it| is_whole_origin(origin, it)) {
                return self.miss_price(origin);
            }
            let shared = by_list.entry(origin.links.as_ptr());
            *shared.or_insert_with(|| self.price_over(&origin.links, |_| false))
        };
        origins.iter().map(price).collect()
    }

    pub fn down_links(&self) -> impl Iterator<Item = LinkId> {
        let now = Instant::now();
        let is_down =
            move |id: &LinkId| !self.links[id.0].health.lock().status(None, now).is_usable();
        (0..self.links.len()).map(LinkId).filter(is_down)
    }

    fn price_over(&self, links: &[LinkId], is_needed: impl Fn(&Endpoint) -> bool) -> MissPrice {
        let now = Instant::now();
        let (mut all, mut working) = (Vec::new(), Vec::new());
        for &link in links {
            let health = self.links[link.0].health.lock();
            all.push((link, health.latency(now)));
            if health.status(None, now).is_usable() && !health.unreachable(now).any(&is_needed) {
                working.push((link, health.latency(now)));
            }
        }
        self.accounting
            .miss_price(if working.is_empty() { all } else { working })
    }

    /// Orders the links for a request, after briefly retesting any cheaper links that had failed.
    pub async fn plan<'a>(
        &'a self,
        links: &[LinkId],
        try_last: Option<LinkId>,
        payer: &'a Payer,
        target: &ConnectTarget,
    ) -> Failover<'a> {
        let mut candidates = self.by_price(links, Some(&target.endpoint));
        let first_up = candidates
            .iter()
            .position(|candidate| candidate.health.is_usable());
        if let Some(cheaper @ 1..) = first_up
            && Box::pin(self.retest(&candidates[..cheaper], target)).await
        {
            candidates = self.by_price(links, Some(&target.endpoint));
        }
        candidates
            .sort_by_key(|candidate| (Some(candidate.link) == try_last, candidate.health.rank()));

        let (mut untried, mut failures, mut refusal) = (VecDeque::new(), Vec::new(), None);
        for UplinkCandidate {
            link, name, health, ..
        } in candidates
        {
            match health {
                Health::Stopped(stopped) => failures.push(LinkFailure {
                    link: name,
                    fault: AttemptError::Stopped(stopped),
                }),
                _ if let Some(why) = self.links[link.0].refusal(payer) => {
                    refusal.get_or_insert(why);
                }
                _ => untried.push_back(&*self.links[link.0]),
            }
        }
        Failover {
            endpoint: target.endpoint.clone(),
            untried,
            failed_links: Vec::new(),
            failures,
            payer,
            refusal,
        }
    }

    /// Starts the retests that are due, and returns whether there were any. A retest that takes
    /// longer than `RETEST_WAIT_TIMEOUT` continues in the background, to benefit later requests.
    async fn retest(&self, candidates: &[UplinkCandidate], target: &ConnectTarget) -> bool {
        let start = |candidate: &UplinkCandidate| {
            candidate.quote?;
            let link = Arc::clone(&self.links[candidate.link.0]);
            let (limit, now) = (link.timeouts.connect, Instant::now());
            if !(link.health.lock()).claim_retest(&target.endpoint, limit, now) {
                return None;
            }
            let (links, target) = (Arc::clone(&self.links), target.clone());
            Some(tokio::spawn(async move {
                if let Err(fault) = link.reach(&target).await {
                    return link.record_failure(&target.endpoint, fault);
                }
                link.record_success(&target.endpoint);
                let fallbacks = links.iter().filter(|other| other.id != link.id);
                fallbacks.for_each(|other| other.pool.drain(&target.endpoint));
            }))
        };
        let retests: Vec<_> = candidates.iter().filter_map(start).collect();
        let any = !retests.is_empty();
        let _ = timeout(RETEST_WAIT_TIMEOUT, join_all(retests)).await;
        any
    }
}

/// One failing host says nothing about the others that a wildcard matches.
fn is_whole_origin(origin: &OriginConfig, endpoint: &Endpoint) -> bool {
    match (&origin.upstream, &origin.host.hosts) {
        (Some(upstream), _) => upstream.authority == *endpoint.authority(),
        (None, Hosts::Exact(host)) => {
            host.eq_ignore_ascii_case(endpoint.authority().host())
                && origin.host.port.is_none_or(|port| port == endpoint.port())
        }
        (None, _) => false,
    }
}

/// Tracks which links a request has tried and which remain.
pub struct Failover<'a> {
    endpoint: Endpoint,
    untried: VecDeque<&'a Uplink>,
    /// The links that failed.
    failed_links: Vec<&'a Uplink>,
    failures: Vec<LinkFailure>,
    payer: &'a Payer,
    /// Why the payer may not use a link that was left out.
    refusal: Option<FetchRefusal>,
}

impl<'a> Failover<'a> {
    pub fn next_link(&mut self) -> Option<&'a Uplink> {
        self.untried.pop_front()
    }

    pub fn is_last(&self) -> bool {
        self.untried.is_empty()
    }

    pub fn succeeded(self, link: &Uplink, target: &ConnectTarget) {
        link.record_success(&self.endpoint);
        let others = self.failed_links.iter().chain(&self.untried);
        for allowed in others.chain([&link]) {
            allowed.health.lock().add_probe_target(target);
        }
        self.failed_links
            .iter()
            .for_each(|failed| failed.note_other_link_succeeded(&self.endpoint));
    }

    /// Records a failure. Failover continues only if the request `can_be_sent` again and another
    /// link may do better.
    pub fn failed(&mut self, link: &'a Uplink, fault: AttemptError, can_be_sent: bool) {
        // A limit that was reached during the attempt says nothing about the link.
        if let Some(refusal) = link.refusal(self.payer) {
            self.refusal = Some(refusal);
            return self.untried.retain(|_| can_be_sent);
        }
        if matches!(
            fault,
            AttemptError::Dns { .. } | AttemptError::DnsTimeout(_)
        ) {
            // Links without a parent all use the same resolver, so they would all fail.
            let direct = |link: &Uplink| link.config.parent.is_none();
            for other in self.untried.iter().filter(|link| direct(link)) {
                other.record_failure(&self.endpoint, fault.clone());
            }
            self.untried.retain(|link| !direct(link));
        }
        if !can_be_sent || fault.side() == FaultSide::Elsewhere {
            self.untried.clear();
        }
        // A pooled connection that closes during an upload does not count against the link.
        if can_be_sent || !matches!(fault, AttemptError::Closed(_)) {
            link.record_failure(&self.endpoint, fault.clone());
            self.failed_links.push(link);
        }
        let link = Arc::clone(&link.config.name);
        self.failures.push(LinkFailure { link, fault });
    }

    pub fn into_error(self) -> EgressError {
        if let Some(refusal) = self.refusal {
            return EgressError::Refused(refusal);
        }
        EgressError::Links {
            endpoint: self.endpoint.to_string(),
            failures: self.failures,
        }
    }
}

/// How long the request that starts a retest waits for its result.
const RETEST_WAIT_TIMEOUT: Duration = Duration::from_millis(250);
