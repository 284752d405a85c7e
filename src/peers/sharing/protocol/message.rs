//! What one node tells another. Each message is whole: it may be lost, late or repeated.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Milliseconds on one node's clock. No node compares another's time with its own.
pub type Time = u64;

/// A hash of an object's URL, so that a peer learns no URL that it did not know.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct ObjectId(pub u64);

/// A hash of a node's name.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct NodeId(u64);

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Message {
    /// Changes whenever the sender has forgotten all that it told and was told.
    pub epoch: Time,
    pub sent: Time,
    /// The sender keeps its promises for this long after the receiver's time `heard.sent`.
    pub lease: u64,
    /// `None` in a greeting, to a node that the sender has not heard from.
    pub heard: Option<Heard>,
    /// Numbers `changes`, which are repeated until that number is acknowledged.
    pub batch: u64,
    pub changes: Vec<Change>,
}

/// What the sender has had from the receiver, in the receiver's own terms.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Heard {
    pub epoch: Time,
    pub sent: Time,
    pub batch: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Change {
    Offer(ObjectId, Advert),
    Withdraw(ObjectId),
    /// Answers a withdrawal, once nobody behind the sender counts on the object either.
    Release(ObjectId),
    Bargain(Bargain),
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Advert {
    pub holder: NodeId,
    /// Whether the holder is another node than the sender.
    pub relayed: bool,
}

/// The negotiation of how much two networks offer each other.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Bargain {
    /// That both offer this many thousandths more than they do.
    Propose(u16),
    Accept,
    Decline,
}

impl NodeId {
    pub fn named(name: &str) -> Self {
        Self(xxh3_64(name.as_bytes()))
    }

    /// The hash rule: of the nodes that advertise an object, the one of highest rank keeps it.
    pub fn rank(self, object: ObjectId) -> u64 {
        xxh3_64_with_seed(&object.0.to_le_bytes(), self.0)
    }
}

pub const MOST_CHANGES: usize = 2_000;
