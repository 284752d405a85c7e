//! Balances the traffic between two networks by adjusting how much each offers the other.
//!
//! New peers offer everything. Once a node has sent more than it has received plus the initial
//! allowance, it withdraws offers in proportion to the measured imbalance. The two then negotiate
//! equal increases, until either has no more to offer.
//!
//! Invariant: whatever a peer claims, it is served only while the traffic sent to it is less than
//! the allowance plus 110% of the traffic received from it.

use xxhash_rust::xxh3::xxh3_64;

use super::message::{BalanceProposal, ObjectId};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PeerTraffic {
    pub bytes: u64,
    pub requests: u64,
}

#[derive(Clone, Copy, Default)]
pub struct TrafficTotals {
    pub sent: PeerTraffic,
    pub received: PeerTraffic,
}

#[derive(Clone)]
pub struct TrafficBalance {
    pub total: TrafficTotals,
    /// Traffic since the two directions were last compared.
    recent: TrafficTotals,
    /// The fraction of the shareable objects that is offered.
    share: f64,
    /// The step that awaits the peer's answer.
    proposed: Option<u16>,
    pub to_propose: Option<BalanceProposal>,
    pub to_answer: Option<BalanceProposal>,
}

impl TrafficBalance {
    pub fn new() -> Self {
        Self {
            total: TrafficTotals::default(),
            recent: TrafficTotals::default(),
            share: 1.0,
            proposed: None,
            to_propose: None,
            to_answer: None,
        }
    }

    pub fn record_sent(&mut self, traffic: PeerTraffic) {
        self.total.sent.add(traffic);
        self.recent.sent.add(traffic);
    }

    pub fn record_received(&mut self, traffic: PeerTraffic) {
        self.total.received.add(traffic);
        self.recent.received.add(traffic);
    }

    pub fn has_credit(&self, allowance: PeerTraffic) -> bool {
        self.total.is_within(allowance, 1.0 + SLACK)
    }

    /// The fraction of the shareable objects to offer now.
    pub fn share(&self, allowance: PeerTraffic) -> f64 {
        match self.has_credit(allowance) {
            true => self.share,
            false => 0.0,
        }
    }

    /// Adjusts the share and starts a new proposal. Call once per interval.
    pub fn review(&mut self, allowance: PeerTraffic) {
        let TrafficTotals { sent, received } = self.recent;
        if sent.requests + received.requests >= MIN_SAMPLE_REQUESTS {
            let ratio = |received: u64, sent: u64| received as f64 / sent.max(1) as f64;
            let returned =
                ratio(received.bytes, sent.bytes).min(ratio(received.requests, sent.requests));
            // Without credit nothing is offered, so the traffic says nothing about the share.
            let is_ahead = !self.total.is_within(allowance, 1.0) && self.has_credit(allowance);
            if is_ahead && returned < 1.0 - THRESHOLD {
                self.share = (self.share * returned.max(0.5)).max(MIN_SHARE);
            }
            self.recent = TrafficTotals::default();
        }
        if self.proposed.is_none() {
            self.propose(FIRST_STEP);
        }
    }

    pub fn receive_proposal(&mut self, proposal: BalanceProposal) {
        match proposal {
            BalanceProposal::Propose(step) if step <= FIRST_STEP && self.can_add(step) => {
                self.add(step);
                self.to_answer = Some(BalanceProposal::Accept);
            }
            BalanceProposal::Propose(_) => self.to_answer = Some(BalanceProposal::Decline),
            BalanceProposal::Accept => self
                .proposed
                .take()
                .into_iter()
                .for_each(|step| self.add(step)),
            BalanceProposal::Decline => {
                let declined = self.proposed.take().unwrap_or(0);
                self.propose(declined.saturating_sub(DECREMENT));
            }
        }
    }

    /// Keeps the traffic totals, so that a peer cannot gain a new allowance by restarting.
    pub fn end_negotiation(&mut self) {
        (self.proposed, self.to_propose, self.to_answer) = (None, None, None);
    }

    fn propose(&mut self, at_most: u16) {
        let mut steps = (1..=at_most / DECREMENT)
            .rev()
            .map(|count| count * DECREMENT);
        self.proposed = steps.find(|&step| self.can_add(step));
        self.to_propose = self.proposed.map(BalanceProposal::Propose);
    }

    fn can_add(&self, step: u16) -> bool {
        self.grown(step) <= 1.0 + TOLERANCE
    }

    fn add(&mut self, step: u16) {
        self.share = self.grown(step).min(1.0);
    }

    fn grown(&self, step: u16) -> f64 {
        self.share * (1.0 + f64::from(step) / 1000.0)
    }
}

/// A share is sampled by hash, so it attracts about that fraction of the peer's requests, and
/// changing it affects only the objects between the old and the new threshold.
pub fn is_in_share(object: ObjectId, share: f64) -> bool {
    ((xxh3_64(&object.0.to_le_bytes()) >> 32) as f64) < share * (1_u64 << 32) as f64
}

impl TrafficTotals {
    fn is_within(self, allowance: PeerTraffic, factor: f64) -> bool {
        let is_within = |of: fn(PeerTraffic) -> u64| {
            (of(self.sent) as f64) < of(allowance) as f64 + factor * of(self.received) as f64
        };
        is_within(|traffic| traffic.bytes) && is_within(|traffic| traffic.requests)
    }
}

impl PeerTraffic {
    fn add(&mut self, more: Self) {
        self.bytes = self.bytes.saturating_add(more.bytes);
        self.requests += more.requests;
    }
}

/// The paper's P_sum and Δ_P, in thousandths.
const FIRST_STEP: u16 = 20;
const DECREMENT: u16 = 5;
/// The paper's α and P_th.
const TOLERANCE: f64 = 0.001;
const THRESHOLD: f64 = 0.05;
/// Counts both directions. With fewer requests, random variation would often exceed `THRESHOLD`.
const MIN_SAMPLE_REQUESTS: u64 = 2_000;
/// A margin beyond the allowance, which gives the negotiation room to work.
const SLACK: f64 = 0.1;
const MIN_SHARE: f64 = 0.001;
