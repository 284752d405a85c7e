//! Builds the messages for each peer, and applies the messages received.
//!
//! Invariant: an advert is relayed by at most two border nodes, and never from one outside network
//! to another, so it cannot loop.

use super::Machine;
use super::balance::is_in_share;
use super::message::{Advert, Change, MOST_CHANGES, Message, ObjectId, Time};
use super::neighbour::{PeerId, Side, Source};

impl Machine {
    /// The next message. Send one per interval, in reply to each message, and while `has_pending`.
    pub fn message_for(&mut self, peer: PeerId, now: Time) -> Message {
        self.check_lease(peer, now);
        let changes = match self.neighbours[peer.0].session.takes_a_batch() {
            true => self.next_batch(peer, now),
            false => Vec::new(),
        };
        let session = &mut self.neighbours[peer.0].session;
        session.send(changes, self.settings.lease, now)
    }

    pub fn has_news(&self, peer: PeerId) -> bool {
        let neighbour = &self.neighbours[peer.0];
        neighbour.session.has_news()
            || !neighbour.to_review.is_empty()
            || neighbour.balance.to_propose.is_some()
            || neighbour.balance.to_answer.is_some()
            || self.releasable(peer).next().is_some()
    }

    /// `message` must be authenticated as coming from `peer`. It may be stale or dishonest.
    pub fn receive(&mut self, peer: PeerId, message: Message, now: Time) {
        self.check_lease(peer, now);
        let received = self.neighbours[peer.0].session.receive(message, now);
        self.neighbours[peer.0].is_silent = false;
        if received.is_fresh_start {
            self.forget(peer);
            self.review_all_offers(peer);
        }
        for change in received.changes {
            self.apply(peer, change);
        }
    }

    pub(super) fn review_peers(&mut self, now: Time) {
        let allowance = self.settings.allowance;
        for peer in (0..self.neighbours.len()).map(PeerId) {
            self.check_lease(peer, now);
            let neighbour = &mut self.neighbours[peer.0];
            neighbour.end_overdue_withdrawals(now);
            if neighbour.side == Side::Outside && neighbour.session.is_open() {
                neighbour.balance.review(allowance);
                let share = neighbour.balance.share(allowance);
                if std::mem::replace(&mut neighbour.share, share) != share {
                    self.review_all_offers(peer);
                }
            }
        }
    }

    /// Queues `object` for review, because the offers made to peers may be out of date.
    pub(super) fn changed(&mut self, object: ObjectId) {
        for neighbour in &mut self.neighbours {
            if neighbour.session.is_open() {
                neighbour.to_review.insert(object);
            }
        }
    }

    fn apply(&mut self, peer: PeerId, change: Change) {
        let neighbour = &mut self.neighbours[peer.0];
        match change {
            Change::Offer(object, advert) => {
                neighbour.to_release.remove(&object);
                if neighbour.adverts + neighbour.to_release.len() < MOST_ADVERTS {
                    neighbour.adverts += usize::from(self.table.insert(object, peer, advert));
                    self.row_changed(object);
                }
            }
            Change::Withdraw(object) => {
                if self.table.remove(object, peer) {
                    neighbour.adverts -= 1;
                    neighbour.to_release.insert(object);
                    self.row_changed(object);
                }
            }
            Change::Release(object) => neighbour.end_withdrawal(object),
            Change::Bargain(bargain) => neighbour.balance.hear(bargain),
        }
    }

    fn next_batch(&mut self, peer: PeerId, now: Time) -> Vec<Change> {
        let released: Vec<_> = self.releasable(peer).take(MOST_CHANGES / 2).collect();
        let neighbour = &mut self.neighbours[peer.0];
        let balance = &mut neighbour.balance;
        let bargains = [balance.to_answer.take(), balance.to_propose.take()];
        let mut changes: Vec<_> = bargains
            .into_iter()
            .flatten()
            .map(Change::Bargain)
            .collect();
        for object in released {
            neighbour.to_release.remove(&object);
            changes.push(Change::Release(object));
        }
        let until = now + self.settings.lease;
        while changes.len() < MOST_CHANGES
            && let Some(object) = self.neighbours[peer.0].to_review.pop_first()
        {
            let wanted = self.offer_for(peer, object);
            changes.extend(self.neighbours[peer.0].revise(object, wanted, until));
        }
        changes
    }

    /// What to offer `peer`. Names the highest-ranked holder, so that the others drop their copies.
    fn offer_for(&self, peer: PeerId, object: ObjectId) -> Option<(Source, Advert)> {
        let to = &self.neighbours[peer.0];
        let is_own = self.pins.get(&object).is_some_and(|pin| pin.is_offered);
        let own = is_own.then_some((Source::Own, self.settings.id));
        let relayed = self.table.rows(object).filter(|(from, row)| {
            let may_pass = match self.neighbours[from.0].side {
                Side::Inside => !row.advert.relayed,
                Side::Outside => to.side == Side::Inside,
            };
            self.settings.is_border && *from != peer && may_pass
        });
        let (source, holder) = relayed
            .map(|(from, row)| (Source::Peer(from), row.advert.holder))
            .chain(own)
            .max_by_key(|(_, holder)| holder.rank(object))?;
        let relayed = source != Source::Own;
        is_in_share(object, to.share).then_some((source, Advert { holder, relayed }))
    }

    fn releasable(&self, peer: PeerId) -> impl Iterator<Item = ObjectId> {
        let withdrawn = self.neighbours[peer.0].to_release.iter().copied();
        withdrawn.filter(move |&object| !self.is_promised(object, Source::Peer(peer)))
    }

    fn row_changed(&mut self, object: ObjectId) {
        if !self.settings.is_border {
            return;
        }
        // Dequeue an object that was offered and withdrawn, or a peer could grow the queue forever.
        let is_known = self.is_pinned(object) || self.table.rows(object).next().is_some();
        for neighbour in (self.neighbours.iter_mut()).filter(|peer| peer.session.is_open()) {
            match is_known || neighbour.promise(object).is_some() {
                true => neighbour.to_review.insert(object),
                false => neighbour.to_review.remove(&object),
            };
        }
    }

    fn review_all_offers(&mut self, peer: PeerId) {
        let objects = self.pins.keys().copied().chain(self.table.objects());
        self.neighbours[peer.0].to_review.extend(objects);
    }

    fn check_lease(&mut self, peer: PeerId, now: Time) {
        if (self.neighbours[peer.0].session).lapse(self.settings.lease, now) {
            self.forget(peer);
        }
    }

    fn forget(&mut self, peer: PeerId) {
        self.neighbours[peer.0].forget();
        for object in self.table.remove_peer(peer) {
            self.row_changed(object);
        }
    }
}

/// The limit for each peer.
pub(super) const MOST_ADVERTS: usize = 200_000;
