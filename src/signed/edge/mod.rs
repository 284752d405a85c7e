//! Fetches a name from untrusted mirrors, and verifies the response.
//!
//! Invariant: a response from here has only signed headers and verified bytes. The store and the
//! client can treat it like a response from any origin.

mod attempt;
mod counters;
mod error;
mod lookup;
mod metalink_cache;
mod mirror_body;
mod penalties;
mod search;
mod transfer;
mod versions;

use std::sync::Arc;

use bytes::Bytes;
use http::request;
use http_body_util::combinators::UnsyncBoxBody;

use self::attempt::attempt;
pub use self::counters::EdgeCounters;
pub use self::error::{EdgeError, MirrorErrors};
use self::lookup::RecordCache;
use self::metalink_cache::MetalinkCache;
pub use self::metalink_cache::MetalinkDocument;
pub(super) use self::mirror_body::read_up_to;
use self::penalties::MirrorPenalties;
use self::search::MirrorSearch;
use self::versions::NewestVersions;
use super::Neighbours;
use super::client::{NameClient, RemoteServer, ServerTrust};
use super::wire::{Location, Name, Resource};
use crate::egress::Fetched;

/// The state that an edge keeps between requests. It survives a config reload.
pub struct Edge {
    pub counters: EdgeCounters,
    records: RecordCache,
    versions: NewestVersions,
    penalties: MirrorPenalties,
    metalinks: MetalinkCache,
}

/// A body that yields only verified bytes, and fails over to other mirrors when needed.
pub type VerifiedBody = UnsyncBoxBody<Bytes, EdgeError>;

/// A response extension that marks a response from a peer's cache.
#[derive(Clone, Copy)]
pub struct FromPeer;

/// The servers that one request may use, and the client that reaches them.
pub struct EdgeNetwork {
    pub client: NameClient,
    pub resolvers: Vec<Location>,
    pub neighbours: Option<Arc<Neighbours>>,
    /// Mirrors that need no look-up.
    pub known_mirrors: Vec<RemoteServer>,
}

impl Edge {
    pub fn new() -> Self {
        Self {
            counters: EdgeCounters::default(),
            records: RecordCache::new(),
            versions: NewestVersions::new(),
            penalties: MirrorPenalties::new(),
            metalinks: MetalinkCache::new(),
        }
    }

    /// A cached Metalink document, to serve to another edge.
    pub fn document(&self, url: &Resource) -> Option<MetalinkDocument> {
        self.metalinks.get(url)
    }

    /// Answers a `GET` or a `HEAD`, with its conditions and its range.
    ///
    /// The response's extensions hold its `Deadline`, and the `Arc<PieceList>` of a body.
    pub async fn fetch(
        self: Arc<Self>,
        network: EdgeNetwork,
        name: Name,
        request: &request::Parts,
    ) -> Result<Fetched<VerifiedBody>, EdgeError> {
        let mut search = MirrorSearch::new(self, network, Resource::new(name, &request.uri));
        let started = loop {
            let mirror = search.next().await?;
            match attempt(&search, &mirror, request).await {
                Ok(mut started) => {
                    if mirror.trust == ServerTrust::Peer {
                        started.response.extensions_mut().insert(FromPeer);
                    }
                    search
                        .edge
                        .penalties
                        .clear_failure(&search.resource.name, &mirror.location);
                    break started;
                }
                Err(error) => search.record_failure(mirror, error),
            }
        };
        Ok(started.map(|body| match body {
            Some((first, transfer)) => transfer.into_body(first, search),
            None => VerifiedBody::default(),
        }))
    }
}
