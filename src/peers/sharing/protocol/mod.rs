//! The cache-sharing protocol for one node, as a state machine with no socket, clock or store.
//!
//! Invariant: while a peer believes that this node has an object, the object is pinned, unless the
//! cache was forced to drop it. The pinned sizes never add up to more than the limit.
//!
//! This file decides what to pin and which peer to fetch from; [`gossip`] handles the messages.

mod balance;
mod gossip;
mod message;
mod neighbour;
mod session;
mod table;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use self::balance::{Flows, Traffic};
pub use self::message::{MOST_CHANGES, Message, NodeId, ObjectId, Time};
use self::neighbour::Neighbour;
pub use self::neighbour::{PeerId, Side, Source};
use self::table::{Row, Table};

pub struct Machine {
    settings: Settings,
    neighbours: Vec<Neighbour>,
    table: Table,
    pins: BTreeMap<ObjectId, Pin>,
}

#[derive(Clone, Copy)]
pub struct Settings {
    pub id: NodeId,
    /// Whether the node relays adverts within its network, and to and from other networks.
    pub is_border: bool,
    /// Milliseconds.
    pub lease: u64,
    /// Bytes.
    pub most_pinned: u64,
    pub allowance: Traffic,
}

/// A fresh, public object that is completely cached.
#[derive(Clone, Copy)]
pub struct Held {
    pub object: ObjectId,
    pub size: u64,
    /// False if the cache policy would evict the object, so it should not be pinned.
    pub is_wanted: bool,
}

struct Pin {
    size: u64,
    /// False once it is being withdrawn.
    is_offered: bool,
}

/// A snapshot of the state of sharing with one peer.
pub struct Standing {
    pub is_up: bool,
    pub offered: usize,
    pub adverts: usize,
    pub share: f64,
    pub flows: Flows,
}

impl Machine {
    pub fn new(settings: Settings, peers: impl IntoIterator<Item = Side>, now: Time) -> Self {
        let neighbours = peers.into_iter().map(|side| Neighbour::new(side, now));
        Self {
            settings,
            neighbours: neighbours.collect(),
            table: Table::default(),
            pins: BTreeMap::new(),
        }
    }

    /// Decides what to pin and advertise. Call once per interval, with the best objects first in
    /// `cached`. Returns the objects that a peer also has, which the cache should now drop.
    pub fn review(&mut self, held: &[Held], now: Time) -> Vec<ObjectId> {
        self.review_peers(now);
        let has_audience = self.neighbours.iter().any(|peer| peer.session.is_open());
        let mut before = std::mem::take(&mut self.pins);
        let mut room = self.settings.most_pinned;
        for held in held {
            let Held { object, size, .. } = *held;
            let Some(was_offered) = before.get(&object).map(|pin| pin.is_offered) else {
                continue;
            };
            let is_offered =
                was_offered && has_audience && held.is_wanted && !self.is_outranked(object, now);
            if size <= room && (is_offered || self.is_promised(object, Source::Own)) {
                room -= size;
                self.pins.insert(object, Pin { size, is_offered });
                if is_offered == was_offered {
                    before.remove(&object);
                }
            }
        }
        before.into_keys().for_each(|object| self.changed(object));

        let mut duplicates = Vec::new();
        for &Held {
            object,
            size,
            is_wanted,
        } in held
        {
            if self.is_pinned(object) {
                continue;
            } else if self.supplier(object, now).is_some() {
                duplicates.push(object);
            } else if has_audience && is_wanted && size <= room && self.pins.len() < MOST_PINS {
                room -= size;
                let is_offered = true;
                self.pins.insert(object, Pin { size, is_offered });
                self.changed(object);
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
    pub fn supplier(&self, object: ObjectId, now: Time) -> Option<PeerId> {
        let distance = |(peer, row): &(PeerId, Row)| {
            (
                self.neighbours[peer.0].side == Side::Outside,
                row.advert.relayed,
            )
        };
        Some(self.usable_rows(object, now).min_by_key(distance)?.0)
    }

    /// Where to get an object that `requester` asks for. `None` means refuse the request.
    pub fn source(&self, asker: PeerId, object: ObjectId, now: Time) -> Option<Source> {
        let Neighbour { side, balance, .. } = &self.neighbours[asker.0];
        let has_credit = *side == Side::Inside || balance.has_credit(self.settings.allowance);
        match self.neighbours[asker.0].promise(object)? {
            Source::Peer(holder) if !self.is_up(holder, now) => None,
            source => has_credit.then_some(source),
        }
    }

    pub fn gave(&mut self, peer: PeerId, traffic: Traffic) {
        self.neighbours[peer.0].balance.give(traffic);
    }

    pub fn took(&mut self, peer: PeerId, traffic: Traffic) {
        self.neighbours[peer.0].balance.take(traffic);
    }

    /// Stops asking `peer` for an object that it failed to supply, until it advertises it again.
    pub fn pass_over(&mut self, peer: PeerId, object: ObjectId) {
        self.table.pass_over(object, peer);
    }

    /// Stops fetching from a peer that did not respond, until its next message arrives.
    pub fn note_silence(&mut self, peer: PeerId) {
        self.neighbours[peer.0].is_silent = true;
    }

    pub fn standing(&self, peer: PeerId, now: Time) -> Standing {
        let neighbour = &self.neighbours[peer.0];
        Standing {
            is_up: self.is_up(peer, now),
            offered: neighbour.offered(),
            adverts: neighbour.adverts,
            share: neighbour.share,
            flows: neighbour.balance.total,
        }
    }

    fn is_up(&self, peer: PeerId, now: Time) -> bool {
        let neighbour = &self.neighbours[peer.0];
        neighbour.session.is_believed(now) && !neighbour.is_silent
    }

    fn usable_rows(&self, object: ObjectId, now: Time) -> impl Iterator<Item = (PeerId, Row)> {
        let rows = self.table.rows(object);
        rows.filter(move |(peer, row)| !row.is_passed_over && self.is_up(*peer, now))
    }

    fn is_outranked(&self, object: ObjectId, now: Time) -> bool {
        self.usable_rows(object, now)
            .any(|(_, row)| row.advert.holder.rank(object) > self.settings.id.rank(object))
    }

    /// Whether any peer may still rely on getting `object` from `source`.
    fn is_promised(&self, object: ObjectId, source: Source) -> bool {
        (self.neighbours.iter()).any(|peer| peer.promise(object) == Some(source))
    }
}

const MOST_PINS: usize = 50_000;
