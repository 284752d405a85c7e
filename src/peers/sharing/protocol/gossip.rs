//! Builds the messages for each peer, and applies the messages received.
//!
//! Invariant: an advert is relayed by at most two border nodes, and never from one outside network
//! to another, so it cannot loop.

use super::SharingProtocol;
use super::balance::is_in_share;
use super::message::{Advert, MAX_CHANGES, ObjectId, ProtocolTime, SharingChange, SharingMessage};
use super::peer_state::{OfferSource, PeerId, PeerSide};

impl SharingProtocol {
    /// The next message. Send one per interval, in reply to each message, and while `has_pending`.
    pub fn message_for(&mut self, peer: PeerId, now: ProtocolTime) -> SharingMessage {
        self.check_lease(peer, now);
        let changes = match self.peers[peer.0].session.can_send_batch() {
            true => self.next_batch(peer, now),
            false => Vec::new(),
        };
        let session = &mut self.peers[peer.0].session;
        session.send(changes, self.settings.lease, now)
    }

    pub fn has_pending(&self, peer: PeerId) -> bool {
        let state = &self.peers[peer.0];
        state.session.has_pending()
            || !state.to_review.is_empty()
            || state.balance.to_propose.is_some()
            || state.balance.to_answer.is_some()
            || self.releasable(peer).next().is_some()
    }

    /// `message` must be authenticated as coming from `peer`. It may be stale or dishonest.
    pub fn receive(&mut self, peer: PeerId, message: SharingMessage, now: ProtocolTime) {
        self.check_lease(peer, now);
        let received = self.peers[peer.0].session.receive(message, now);
        self.peers[peer.0].is_unresponsive = false;
        if received.is_new_session {
            self.reset_peer(peer);
            self.review_all_offers(peer);
        }
        for change in received.changes {
            self.apply(peer, change);
        }
    }

    pub(super) fn review_peers(&mut self, now: ProtocolTime) {
        let allowance = self.settings.allowance;
        for peer in (0..self.peers.len()).map(PeerId) {
            self.check_lease(peer, now);
            let state = &mut self.peers[peer.0];
            state.end_overdue_withdrawals(now);
            if state.side == PeerSide::Outside && state.session.is_open() {
                state.balance.review(allowance);
                let share = state.balance.share(allowance);
                if std::mem::replace(&mut state.share, share) != share {
                    self.review_all_offers(peer);
                }
            }
        }
    }

    /// Queues `object` for review, because the offers made to peers may be out of date.
    pub(super) fn queue_review(&mut self, object: ObjectId) {
        for state in &mut self.peers {
            if state.session.is_open() {
                state.to_review.insert(object);
            }
        }
    }

    fn apply(&mut self, peer: PeerId, change: SharingChange) {
        let state = &mut self.peers[peer.0];
        match change {
            SharingChange::Offer(object, advert) => {
                state.to_release.remove(&object);
                if state.adverts + state.to_release.len() < MAX_ADVERTS {
                    state.adverts += usize::from(self.table.insert(object, peer, advert));
                    self.advert_changed(object);
                }
            }
            SharingChange::Withdraw(object) => {
                if self.table.remove(object, peer) {
                    state.adverts -= 1;
                    state.to_release.insert(object);
                    self.advert_changed(object);
                }
            }
            SharingChange::Release(object) => state.end_withdrawal(object),
            SharingChange::Bargain(proposal) => state.balance.receive_proposal(proposal),
        }
    }

    fn next_batch(&mut self, peer: PeerId, now: ProtocolTime) -> Vec<SharingChange> {
        let released: Vec<_> = self.releasable(peer).take(MAX_CHANGES / 2).collect();
        let state = &mut self.peers[peer.0];
        let balance = &mut state.balance;
        let proposals = [balance.to_answer.take(), balance.to_propose.take()];
        let mut changes: Vec<_> = proposals
            .into_iter()
            .flatten()
            .map(SharingChange::Bargain)
            .collect();
        for object in released {
            state.to_release.remove(&object);
            changes.push(SharingChange::Release(object));
        }
        let until = now + self.settings.lease;
        while changes.len() < MAX_CHANGES
            && let Some(object) = self.peers[peer.0].to_review.pop_first()
        {
            let wanted = self.offer_for(peer, object);
            changes.extend(self.peers[peer.0].update_offer(object, wanted, until));
        }
        changes
    }

    /// What to offer `peer`. Names the highest-ranked holder, so that the others drop their copies.
    fn offer_for(&self, peer: PeerId, object: ObjectId) -> Option<(OfferSource, Advert)> {
        let to = &self.peers[peer.0];
        let is_own = self.pins.get(&object).is_some_and(|pin| pin.is_offered);
        let own = is_own.then_some((OfferSource::Local, self.settings.id));
        let relayed = self.table.rows(object).filter(|(from, row)| {
            let may_relay = match self.peers[from.0].side {
                PeerSide::Inside => !row.advert.relayed,
                PeerSide::Outside => to.side == PeerSide::Inside,
            };
            self.settings.is_border && *from != peer && may_relay
        });
        let (source, holder) = relayed
            .map(|(from, row)| (OfferSource::Peer(from), row.advert.holder))
            .chain(own)
            .max_by_key(|(_, holder)| holder.rank(object))?;
        let relayed = source != OfferSource::Local;
        is_in_share(object, to.share).then_some((source, Advert { holder, relayed }))
    }

    fn releasable(&self, peer: PeerId) -> impl Iterator<Item = ObjectId> {
        let withdrawn = self.peers[peer.0].to_release.iter().copied();
        withdrawn.filter(move |&object| !self.is_promised(object, OfferSource::Peer(peer)))
    }

    fn advert_changed(&mut self, object: ObjectId) {
        if !self.settings.is_border {
            return;
        }
        // Dequeue an object that was offered and withdrawn, or a peer could grow the queue forever.
        let is_known = self.is_pinned(object) || self.table.rows(object).next().is_some();
        for state in (self.peers.iter_mut()).filter(|peer| peer.session.is_open()) {
            match is_known || state.promised_source(object).is_some() {
                true => state.to_review.insert(object),
                false => state.to_review.remove(&object),
            };
        }
    }

    fn review_all_offers(&mut self, peer: PeerId) {
        let objects = self.pins.keys().copied().chain(self.table.objects());
        self.peers[peer.0].to_review.extend(objects);
    }

    fn check_lease(&mut self, peer: PeerId, now: ProtocolTime) {
        if (self.peers[peer.0].session).reset_if_expired(self.settings.lease, now) {
            self.reset_peer(peer);
        }
    }

    fn reset_peer(&mut self, peer: PeerId) {
        self.peers[peer.0].reset();
        for object in self.table.remove_peer(peer) {
            self.advert_changed(object);
        }
    }
}

/// The limit for each peer.
pub(super) const MAX_ADVERTS: usize = 200_000;
