//! The adverts received from peers: which peer has which object.

use std::collections::BTreeMap;

use super::message::{Advert, ObjectId};
use super::peer_state::PeerId;

#[derive(Default)]
pub struct AdvertTable(BTreeMap<(ObjectId, PeerId), AdvertRow>);

#[derive(Clone, Copy)]
pub struct AdvertRow {
    pub advert: Advert,
    /// Set when the peer has failed to supply the object. This node then ignores the row.
    pub is_unavailable: bool,
}

impl AdvertTable {
    /// Returns whether the row is new.
    pub fn insert(&mut self, object: ObjectId, peer: PeerId, advert: Advert) -> bool {
        let row = AdvertRow {
            advert,
            is_unavailable: false,
        };
        self.0.insert((object, peer), row).is_none()
    }

    pub fn remove(&mut self, object: ObjectId, peer: PeerId) -> bool {
        self.0.remove(&(object, peer)).is_some()
    }

    /// Removes the peer's rows, and returns the objects that it had advertised.
    pub fn remove_peer(&mut self, peer: PeerId) -> Vec<ObjectId> {
        let rows = self.0.extract_if(.., |&(_, from), _| from == peer);
        rows.map(|((object, _), _)| object).collect()
    }

    pub fn mark_unavailable(&mut self, object: ObjectId, peer: PeerId) {
        if let Some(row) = self.0.get_mut(&(object, peer)) {
            row.is_unavailable = true;
        }
    }

    pub fn rows(&self, object: ObjectId) -> impl Iterator<Item = (PeerId, AdvertRow)> {
        let rows = self.0.range((object, PeerId(0))..);
        rows.take_while(move |((of, _), _)| *of == object)
            .map(|(&(_, peer), &row)| (peer, row))
    }

    pub fn objects(&self) -> impl Iterator<Item = ObjectId> {
        self.0.keys().map(|&(object, _)| object)
    }
}
