//! Per-peer state: the offers made to the peer, and the changes still to send to it.
//!
//! Invariant: an object is offered or being withdrawn, never both. It is not offered again before
//! its withdrawal has ended, so a release is never ambiguous.

use std::collections::{BTreeMap, BTreeSet};

use super::balance::Balance;
use super::message::{Advert, Change, ObjectId, Time};
use super::session::Session;

/// A peer's index in the list that the protocol was created with.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub struct PeerId(pub usize);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    /// In the same network. Traffic with such a peer is not balanced.
    Inside,
    Outside,
}

/// Where an offered object is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Source {
    Own,
    Peer(PeerId),
}

pub struct Neighbour {
    pub side: Side,
    pub session: Session,
    pub balance: Balance,
    /// The share for which `offers` was last computed.
    pub share: f64,
    /// Objects whose offer may have to change.
    pub to_review: BTreeSet<ObjectId>,
    /// What the peer has withdrawn, and this node has not yet released.
    pub to_release: BTreeSet<ObjectId>,
    /// How many of the peer's adverts are in the table.
    pub adverts: usize,
    /// Set when the peer fails to respond to a request, and cleared by its next message.
    pub is_silent: bool,
    offers: BTreeMap<ObjectId, (Source, Advert)>,
    /// Withdrawals in progress, each with the time at which it ends even without a release.
    withdrawals: BTreeMap<ObjectId, (Source, Time)>,
}

impl Neighbour {
    pub fn new(side: Side, now: Time) -> Self {
        Self {
            side,
            session: Session::new(now),
            balance: Balance::new(),
            share: 1.0,
            to_review: BTreeSet::new(),
            to_release: BTreeSet::new(),
            adverts: 0,
            is_silent: false,
            offers: BTreeMap::new(),
            withdrawals: BTreeMap::new(),
        }
    }

    /// The source of an object that the peer may still rely on: offered, or being withdrawn.
    pub fn promise(&self, object: ObjectId) -> Option<Source> {
        let offered = self.offers.get(&object).map(|&(source, _)| source);
        offered.or_else(|| Some(self.withdrawals.get(&object)?.0))
    }

    pub fn offered(&self) -> usize {
        self.offers.len()
    }

    /// Sets the offer of `object` to `wanted`, and returns the change to send, if any. A withdrawal
    /// ends by `until` at the latest.
    pub fn revise(
        &mut self,
        object: ObjectId,
        wanted: Option<(Source, Advert)>,
        until: Time,
    ) -> Option<Change> {
        let Some((source, advert)) = wanted else {
            let (source, _) = self.offers.remove(&object)?;
            self.withdrawals.insert(object, (source, until));
            return Some(Change::Withdraw(object));
        };
        if self.withdrawals.contains_key(&object) {
            return None;
        }
        let before = self.offers.insert(object, (source, advert));
        (before != wanted).then_some(Change::Offer(object, advert))
    }

    pub fn end_withdrawal(&mut self, object: ObjectId) {
        if self.withdrawals.remove(&object).is_some() {
            self.to_review.insert(object);
        }
    }

    pub fn end_overdue_withdrawals(&mut self, now: Time) {
        let overdue = self
            .withdrawals
            .extract_if(.., |_, (_, until)| now >= *until);
        self.to_review.extend(overdue.map(|(object, _)| object));
    }

    pub fn forget(&mut self) {
        self.offers.clear();
        self.withdrawals.clear();
        self.to_review.clear();
        self.to_release.clear();
        self.adverts = 0;
        self.balance.end_negotiation();
    }
}
