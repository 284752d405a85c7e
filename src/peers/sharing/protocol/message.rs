//! The sharing protocol's messages. Each is self-contained, as it may be lost, late or repeated.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// Milliseconds on one node's clock. No node compares another's time with its own.
pub type ProtocolTime = u64;

/// A hash of an object's URL, so that a peer learns no URL that it did not know.
#[derive(Clone, Copy, Debug, Deserialize, Eq, Hash, Ord, PartialEq, PartialOrd, Serialize)]
pub struct ObjectId(pub u64);

/// A hash of a node's name.
#[derive(Clone, Copy, Debug, Deserialize, Eq, PartialEq, Serialize)]
pub struct NodeId(u64);

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct SharingMessage {
    /// Changes whenever the sender has reset its session, discarding all offers sent and received.
    pub epoch: ProtocolTime,
    pub sent: ProtocolTime,
    /// The sender honours its offers for this long after `heard.sent`, on the receiver's clock.
    pub lease: u64,
    /// `None` until the sender has received a message from the receiver.
    pub heard: Option<MessageAck>,
    /// The sequence number of `changes`, which are resent until that number is acknowledged.
    pub batch: u64,
    pub changes: Vec<SharingChange>,
}

/// Acknowledges what the sender has received, by echoing the receiver's own values.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct MessageAck {
    pub epoch: ProtocolTime,
    pub sent: ProtocolTime,
    pub batch: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum SharingChange {
    Offer(ObjectId, Advert),
    Withdraw(ObjectId),
    /// Acknowledges a withdrawal, once no node that the sender relays to relies on the object.
    Release(ObjectId),
    Bargain(BalanceProposal),
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Advert {
    pub holder: NodeId,
    /// Whether the holder is a node other than the sender.
    pub relayed: bool,
}

/// The negotiation of how much two networks offer each other.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum BalanceProposal {
    /// Proposes that both sides increase their share by this many thousandths.
    Propose(u16),
    Accept,
    Decline,
}

impl NodeId {
    pub fn named(name: &str) -> Self {
        Self(xxh3_64(name.as_bytes()))
    }

    /// Rendezvous hash: of the nodes that advertise an object, the highest-ranked one keeps it.
    pub fn rank(self, object: ObjectId) -> u64 {
        xxh3_64_with_seed(&object.0.to_le_bytes(), self.0)
    }
}

pub const MAX_CHANGES: usize = 2_000;
