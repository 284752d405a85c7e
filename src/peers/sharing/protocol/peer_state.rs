//! Per-peer state: the offers made to the peer, and the changes still to send to it.
//!
//! Invariant: an object is offered or being withdrawn, never both. It is not offered again before
//! its withdrawal has ended, so a release is never ambiguous.

use std::collections::{BTreeMap, BTreeSet};

use super::balance::TrafficBalance;
use super::message::{Advert, ObjectId, ProtocolTime, SharingChange};
use super::session::PeerSession;

/// A peer's index in the list that the protocol was created with.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct PeerId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum PeerSide {
    /// In the same network. Traffic with such a peer is not balanced.
    Inside,
    Outside,
}

/// Where an offered object is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum OfferSource {
    Local,
    Peer(PeerId),
}

pub struct PeerState {
    pub side: PeerSide,
    pub session: PeerSession,
    pub balance: TrafficBalance,
    /// The share for which `offers` was last computed.
    pub share: f64,
    /// Objects whose offer may have to change.
    pub to_review: BTreeSet<ObjectId>,
    /// What the peer has withdrawn, and this node has not yet released.
    pub to_release: BTreeSet<ObjectId>,
    /// How many of the peer's adverts are in the table.
    pub adverts: usize,
    /// Set when the peer fails to respond to a request, and cleared by its next message.
    pub is_unresponsive: bool,
    offers: BTreeMap<ObjectId, (OfferSource, Advert)>,
    /// Withdrawals in progress, each with the time at which it ends even without a release.
    withdrawals: BTreeMap<ObjectId, (OfferSource, ProtocolTime)>,
}

impl PeerState {
    pub fn new(side: PeerSide, now: ProtocolTime) -> Self {
        Self {
            side,
            session: PeerSession::new(now),
            balance: TrafficBalance::new(),
            share: 1.0,
            to_review: BTreeSet::new(),
            to_release: BTreeSet::new(),
            adverts: 0,
            is_unresponsive: false,
            offers: BTreeMap::new(),
            withdrawals: BTreeMap::new(),
        }
    }

    /// The source of an object that the peer may still rely on: offered, or being withdrawn.
    pub fn promised_source(&self, object: ObjectId) -> Option<OfferSource> {
        let offered = self.offers.get(&object).map(|&(source, _)| source);
        offered.or_else(|| Some(self.withdrawals.get(&object)?.0))
    }

    pub fn offered(&self) -> usize {
        self.offers.len()
    }

    /// Sets the offer of `object` to `wanted`, and returns the change to send, if any. A withdrawal
    /// ends by `until` at the latest.
    pub fn update_offer(
        &mut self,
        object: ObjectId,
        wanted: Option<(OfferSource, Advert)>,
        until: ProtocolTime,
    ) -> Option<SharingChange> {
        let Some((source, advert)) = wanted else {
            let (source, _) = self.offers.remove(&object)?;
            self.withdrawals.insert(object, (source, until));
            return Some(SharingChange::Withdraw(object));
        };
        if self.withdrawals.contains_key(&object) {
            return None;
        }
        let before = self.offers.insert(object, (source, advert));
        (before != wanted).then_some(SharingChange::Offer(object, advert))
    }

    pub fn end_withdrawal(&mut self, object: ObjectId) {
        if self.withdrawals.remove(&object).is_some() {
            self.to_review.insert(object);
        }
    }

    pub fn end_overdue_withdrawals(&mut self, now: ProtocolTime) {
        let overdue = self
            .withdrawals
            .extract_if(.., |_, (_, until)| now >= *until);
        self.to_review.extend(overdue.map(|(object, _)| object));
    }

    pub fn reset(&mut self) {
        self.offers.clear();
        self.withdrawals.clear();
        self.to_review.clear();
        self.to_release.clear();
        self.adverts = 0;
        self.balance.end_negotiation();
    }
}
