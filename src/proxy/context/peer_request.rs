//! Why a request is made, and by which other farthing, if by any.

use std::net::IpAddr;

use crate::peers::sharing::protocol::PeerId;

#[derive(Clone, Copy, PartialEq)]
pub enum Trigger {
    /// A client is waiting for the response.
    Client,
    /// A client has been served something stale, and the origin is asked behind its back.
    Refresh,
    /// The operator wants the response stored.
    Prefetch,
}

#[derive(Clone, Copy)]
pub struct PeerRequest {
    /// What the asker is to this node.
    pub role: PeerRole,
    /// Whom it asks for, if it is trusted to say.
    pub client: Option<IpAddr>,
    pub trigger: Trigger,
    /// Whether it carries out the origin's preset itself, and wants the response as it is stored.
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
