//! What the cache did with a request. `Cache-Status` (RFC 9211), the access log and the metrics
//! all report this.

use std::fmt::Write;

use http::{HeaderValue, StatusCode};

use crate::store::NotStored;

#[derive(Clone, Copy)]
pub struct CacheStatus {
    pub outcome: Outcome,
    /// Why the origin was asked.
    pub forward: Option<Forward>,
    pub forward_status: Option<StatusCode>,
    pub ttl: Option<i64>,
    pub stored: bool,
    /// Why the response was not stored, or else what is unusual about it.
    pub detail: Option<&'static str>,
    /// The other node that answered, and whether it was a hit there.
    pub peer: Option<(UpstreamKind, bool)>,
    /// Whether that node sent it as a delta.
    pub is_delta: bool,
}

#[derive(Clone, Copy, PartialEq)]
pub enum UpstreamKind {
    /// The node of this cluster that owns the object.
    Owner,
    Sibling,
    Peer,
    Parent,
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub enum Outcome {
    Hit,
    /// Served from the cache past its lifetime.
    Stale,
    /// Served from the cache once the origin had confirmed it.
    Revalidated,
    /// Served from another client's fetch.
    Collapsed,
    Miss,
    Tunnel,
    /// Answered by the proxy itself.
    Local,
    Error,
}

/// The reasons of RFC 9211 §2.2.
#[derive(Clone, Copy, PartialEq)]
pub enum Forward {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

impl CacheStatus {
    pub fn new(outcome: Outcome) -> Self {
        Self {
            outcome,
            forward: None,
            forward_status: None,
            ttl: None,
            stored: false,
            detail: None,
            peer: None,
            is_delta: false,
        }
    }

    pub fn forwarded(outcome: Outcome, why: Forward) -> Self {
        Self {
            forward: Some(why),
            ..Self::new(outcome)
        }
    }

    pub fn set_stored(&mut self, kept: Result<(), NotStored>) {
        self.stored = kept.is_ok();
        self.detail = kept.err().map(NotStored::as_str);
    }

    /// Whether it was a hit here, or at the node that supplied it.
    pub fn is_hit_anywhere(&self) -> bool {
        self.outcome.is_hit() || self.peer.is_some_and(|(_, is_hit)| is_hit)
    }

    /// The one word that best explains the outcome.
    pub fn reason(&self) -> &'static str {
        let forward = self.forward.map(Forward::as_str);
        let supplier = self.peer.map(|(supplier, _)| supplier.as_str());
        supplier.or(self.detail).or(forward).unwrap_or("fresh")
    }

    pub fn to_header(self) -> HeaderValue {
        let mut text = String::with_capacity(64);
        if let Some((supplier, is_hit)) = self.peer {
            let outcome = if is_hit { "; hit" } else { "; fwd=miss" };
            let detail = if self.is_delta { "; detail=delta" } else { "" };
            text.extend(["farthing-", supplier.as_str(), outcome, detail, ", "]);
        }
        text.push_str("farthing");
        match self.forward {
            Some(why) => text.extend(["; fwd=", why.as_str()]),
            None if self.outcome.is_hit() => text.push_str("; hit"),
            None => {}
        }
        if let Some(status) = &self.forward_status {
            text.extend(["; fwd-status=", status.as_str()]);
        }
        if let Some(ttl) = self.ttl {
            let _ = write!(text, "; ttl={ttl}");
        }
        if self.stored {
            text.push_str("; stored");
        }
        if self.outcome == Outcome::Collapsed {
            text.push_str("; collapsed");
        }
        if let Some(detail) = self.detail {
            text.extend(["; detail=", detail]);
        }
        HeaderValue::try_from(text).expect("every word in it is a token")
    }
}

impl Outcome {
    /// Whether the client got a body that was not fetched for it.
    pub fn is_hit(self) -> bool {
        matches!(
            self,
            Self::Hit | Self::Stale | Self::Revalidated | Self::Collapsed
        )
    }

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Hit => "hit",
            Self::Stale => "stale",
            Self::Revalidated => "revalidated",
            Self::Collapsed => "collapsed",
            Self::Miss => "miss",
            Self::Tunnel => "tunnel",
            Self::Local => "local",
            Self::Error => "error",
        }
    }
}

impl UpstreamKind {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Owner => "owner",
            Self::Sibling => "sibling",
            Self::Peer => "peer",
            Self::Parent => "parent",
        }
    }
}

impl Forward {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::Partial => "partial",
        }
    }
}
