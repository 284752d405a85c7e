//! The cache-sharing protocol for one node, as a state machine with no socket, clock or store.
//!
//! Invariant: while a peer believes that this node has an object, the object is pinned, unless the
//! cache was forced to drop it. The pinned sizes never add up to more than the limit.
//!
//! This file decides what to pin and which peer to fetch from; [`gossip`] handles the messages.

mod balance;
mod gossip;
mod message;
mod peer_state;
mod session;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::balance::{PeerTraffic, TrafficTotals};
pub use self::message::{MAX_CHANGES, NodeId, ObjectId, ProtocolTime, SharingMessage};
use self::peer_state::PeerState;
pub use self::peer_state::{OfferSource, PeerId, PeerSide};
use self::table::{AdvertRow, AdvertTable};

pub struct SharingProtocol {
    settings: ProtocolSettings,
    peers: Vec<PeerState>,
    table: AdvertTable,
    pins: BTreeMap<ObjectId, PinnedObject>,
}

#[derive(Clone, Copy)]
pub struct ProtocolSettings {
    pub id: NodeId,
    /// Whether the node relays adverts within its network, and to and from other networks.
    pub is_border: bool,
    /// Milliseconds.
    pub lease: u64,
    /// Bytes.
    pub max_pinned: u64,
    pub allowance: PeerTraffic,
}

/// A fresh, public object that is completely cached.
#[derive(Clone, Copy)]
pub struct CachedObject {
    pub object: ObjectId,
    pub size: u64,
    /// False if the cache policy would evict the object, so it should not be pinned.
    pub is_wanted: bool,
}

struct PinnedObject {
    size: u64,
    /// False once it is being withdrawn.
    is_offered: bool,
}

/// A snapshot of the state of sharing with one peer.
pub struct PeerStatus {
    pub is_up: bool,
    pub offered: usize,
    pub adverts: usize,
    pub share: f64,
    pub traffic: TrafficTotals,
}

impl SharingProtocol {
    pub fn new(
        settings: ProtocolSettings,
        peers: impl IntoIterator<Item = PeerSide>,
        now: ProtocolTime,
    ) -> Self {
        let states = peers.into_iter().map(|side| PeerState::new(side, now));
        Self {
            settings,
            peers: states.collect(),
            table: AdvertTable::default(),
            pins: BTreeMap::new(),
        }
    }

    /// Decides what to pin and advertise. Call once per interval, with the best objects first in
    /// `cached`. Returns the objects that a peer also has, which the cache should now drop.
    pub fn review(&mut self, cached: &[CachedObject], now: ProtocolTime) -> Vec<ObjectId> {
        self.review_peers(now);
        let has_open_session = self.peers.iter().any(|peer| peer.session.is_open());
        let mut before = std::mem::take(&mut self.pins);
        let mut room = self.settings.max_pinned;
        for cached in cached {
            let CachedObject { object, size, .. } = *cached;
            let Some(was_offered) = before.get(&object).map(|pin| pin.is_offered) else {
                continue;
            };
            let is_offered = was_offered
                && has_open_session
                && cached.is_wanted
                && !self.is_outranked(object, now);
            if size <= room && (is_offered || self.is_promised(object, OfferSource::Local)) {
                room -= size;
                self.pins.insert(object, PinnedObject { size, is_offered });
                if is_offered == was_offered {
                    before.remove(&object);
                }
            }
        }
        before
            .into_keys()
            .for_each(|object| self.queue_review(object));

        let mut duplicates = Vec::new();
        for &CachedObject {
            object,
            size,
            is_wanted,
        } in cached
        {
            if self.is_pinned(object) {
                continue;
            } else if self.peer_for(object, now).is_some() {
                duplicates.push(object);
            } else if has_open_session && is_wanted && size <= room && self.pins.len() < MAX_PINS {
                room -= size;
                let is_offered = true;
                self.pins.insert(object, PinnedObject { size, is_offered });
                self.queue_review(object);
            }
        }
        duplicates
    }

    pub fn is_pinned(&self, object: ObjectId) -> bool {
        self.pins.contains_key(&object)
    }

    pub fn pinned_bytes(&self) -> u64 {
        self.pins.values().map(|pin| pin.size).sum()
    }

    /// The nearest peer to ask for an object.
    pub fn peer_for(&self, object: ObjectId, now: ProtocolTime) -> Option<PeerId> {
        let distance = |(peer, row): &(PeerId, AdvertRow)| {
            (
                self.peers[peer.0].side == PeerSide::Outside,
                row.advert.relayed,
            )
        };
        Some(self.usable_rows(object, now).min_by_key(distance)?.0)
    }

    /// Where to get an object that `requester` asks for. `None` means refuse the request.
    pub fn source(
        &self,
        requester: PeerId,
        object: ObjectId,
        now: ProtocolTime,
    ) -> Option<OfferSource> {
        let PeerState { side, balance, .. } = &self.peers[requester.0];
        let has_credit = *side == PeerSide::Inside || balance.has_credit(self.settings.allowance);
        match self.peers[requester.0].promised_source(object)? {
            OfferSource::Peer(holder) if !self.is_up(holder, now) => None,
            source => has_credit.then_some(source),
        }
    }

    pub fn record_sent(&mut self, peer: PeerId, traffic: PeerTraffic) {
        self.peers[peer.0].balance.record_sent(traffic);
    }

    pub fn record_received(&mut self, peer: PeerId, traffic: PeerTraffic) {
        self.peers[peer.0].balance.record_received(traffic);
    }

    /// Stops asking `peer` for an object that it failed to supply, until it advertises it again.
    pub fn mark_unavailable(&mut self, peer: PeerId, object: ObjectId) {
        self.table.mark_unavailable(object, peer);
    }

    /// Stops fetching from a peer that did not respond, until its next message arrives.
    pub fn mark_unresponsive(&mut self, peer: PeerId) {
        self.peers[peer.0].is_unresponsive = true;
    }

    pub fn peer_status(&self, peer: PeerId, now: ProtocolTime) -> PeerStatus {
        let state = &self.peers[peer.0];
        PeerStatus {
            is_up: self.is_up(peer, now),
            offered: state.offered(),
            adverts: state.adverts,
            share: state.share,
            traffic: state.balance.total,
        }
    }

    fn is_up(&self, peer: PeerId, now: ProtocolTime) -> bool {
        let state = &self.peers[peer.0];
        state.session.adverts_are_valid(now) && !state.is_unresponsive
    }

    fn usable_rows(
        &self,
        object: ObjectId,
        now: ProtocolTime,
    ) -> impl Iterator<Item = (PeerId, AdvertRow)> {
        let rows = self.table.rows(object);
        rows.filter(move |(peer, row)| !row.is_unavailable && self.is_up(*peer, now))
    }

    fn is_outranked(&self, object: ObjectId, now: ProtocolTime) -> bool {
        self.usable_rows(object, now)
            .any(|(_, row)| row.advert.holder.rank(object) > self.settings.id.rank(object))
    }

    /// Whether any peer may still rely on getting `object` from `source`.
    fn is_promised(&self, object: ObjectId, source: OfferSource) -> bool {
        (self.peers.iter()).any(|peer| peer.promised_source(object) == Some(source))
    }
}

const MAX_PINS: usize = 50_000;
