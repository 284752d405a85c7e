//! Fetches a name from untrusted mirrors, and verifies the response.
//!
//! Invariant: a response from here has only signed headers and verified bytes. The store and the
//! client can treat it like a response from any origin.

mod attempt;
mod counters;
mod documents;
mod fault;
mod lookup;
mod marks;
mod search;
mod source;
mod transfer;
mod versions;

use std::sync::Arc;

use bytes::Bytes;
use http::request;
use http_body_util::combinators::UnsyncBoxBody;

use self::attempt::attempt;
pub use self::counters::Counters;
pub use self::documents::Document;
use self::documents::Documents;
pub use self::fault::{EdgeError, Faults};
use self::lookup::Lookups;
use self::marks::Marks;
use self::search::Search;
pub(super) use self::source::read_up_to;
use self::versions::Versions;
use super::Neighbours;
use super::client::{Client, Server, Trust};
use super::wire::{Location, Name, Resource};
use crate::egress::Fetched;

/// The state that an edge keeps between requests. It survives a config reload.
pub struct Edge {
    pub counters: Counters,
    lookups: Lookups,
    versions: Versions,
    marks: Marks,
    documents: Documents,
}

/// A body that yields only verified bytes, and fails over to other mirrors when needed.
pub type Verified = UnsyncBoxBody<Bytes, EdgeError>;

/// A response extension that marks a response from a peer's cache.
#[derive(Clone, Copy)]
pub struct FromPeer;

/// The servers that one request may use, and the client that reaches them.
pub struct Network {
    pub client: Client,
    pub resolvers: Vec<Location>,
    pub neighbours: Option<Arc<Neighbours>>,
    /// Mirrors that need no look-up.
    pub known: Vec<Server>,
}

impl Edge {
    pub fn new() -> Self {
        Self {
            counters: Counters::default(),
            lookups: Lookups::new(),
            versions: Versions::new(),
            marks: Marks::new(),
            documents: Documents::new(),
        }
    }

    /// A cached Metalink document, to serve to another edge.
    pub fn document(&self, url: &Resource) -> Option<Document> {
        self.documents.held(url)
    }

    /// Answers a `GET` or a `HEAD`, with its conditions and its range.
    ///
    /// The response's extensions hold its `Deadline`, and the `Arc<PieceList>` of a body.
    pub async fn fetch(
        self: Arc<Self>,
        network: Network,
        name: Name,
        request: &request::Parts,
    ) -> Result<Fetched<Verified>, EdgeError> {
        let mut search = Search::new(self, network, Resource::new(name, &request.uri));
        let started = loop {
            let mirror = search.next().await?;
            match attempt(&search, &mirror, request).await {
                Ok(mut started) => {
                    if mirror.trust == Trust::Peer {
                        started.response.extensions_mut().insert(FromPeer);
                    }
                    search
                        .edge
                        .marks
                        .forgive(&search.resource.name, &mirror.location);
                    break started;
                }
                Err(fault) => search.blame(mirror, fault),
            }
        };
        Ok(started.map(|body| match body {
            Some((first, transfer)) => transfer.into_body(first, search),
            None => Verified::default(),
        }))
    }
}
