//! What triggered a request, and which other node sent it, if any.

use std::net::IpAddr;

use crate::peers::sharing::protocol::PeerId;

#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    /// A client is waiting for the response.
    Client,
    /// A client has been served a stale response, which is being revalidated in the background.
    Refresh,
    /// The operator wants the response stored.
    Prefetch,
}

#[derive(Clone, Copy)]
pub struct PeerRequest {
    /// What the other node is to this one.
    pub role: PeerRole,
    /// The address of that node's client, if the node is trusted to state it.
    pub client: Option<IpAddr>,
    pub trigger: Trigger,
    /// Whether it applies the origin's preset itself, and wants the response as it is stored.
    pub has_preset: bool,
    /// Whether it will take one stripe of a large object in place of all that it asked for.
    pub takes_stripes: bool,
    /// Whether it may later ask for a delta against this response, which must then be cached here.
    pub keeps_bases: bool,
    /// Whether it wants the bytes only if they are stored here or arriving. A stale copy may be
    /// revalidated.
    pub only_stored: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum PeerRole {
    Member,
    Child,
    Sibling,
    Peer(PeerId),
}

impl PeerRequest {
    pub fn may_fetch(self) -> bool {
        matches!(self.role, PeerRole::Member | PeerRole::Child)
    }
}
