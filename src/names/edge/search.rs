//! Goes through a name's mirrors, best first, for one request.
//!
//! Invariant: it gives up only after a fresh look-up has found no mirror that is still untried.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fault::{EdgeError, Fault, Faults};
use super::{Edge, Network};
use crate::names::Holding;
use crate::names::client::{Server, Trust};
use crate::names::wire::{Location, Resource};

pub struct Search {
    pub edge: Arc<Edge>,
    pub network: Network,
    pub resource: Resource,
    untried: VecDeque<Server>,
    faults: Faults,
    /// Whether the resolvers have been asked in this round, and what they said if it was no.
    lookup: Option<Result<(), EdgeError>>,
}

/// What is held against a mirror, which puts it behind the others. It is still the last resort,
/// since whatever it sends is checked.
#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum Mark {
    Failed,
    Forged,
}

impl Search {
    /// Starts from what is known without asking anyone.
    pub fn new(edge: Arc<Edge>, network: Network, resource: Resource) -> Self {
        let recent = edge.lookups.recent(&resource.name);
        let mut search = Self {
            edge,
            network,
            resource,
            untried: VecDeque::new(),
            faults: Faults::default(),
            lookup: None,
        };
        // A look-up may find better than a marked mirror or a neighbour's old copy.
        let mut known = search.in_order(recent.unwrap_or_default());
        known.retain(|mirror| search.mark(&mirror.location).is_none() && !is_copy(mirror));
        search.untried = known;
        search
    }

    pub async fn next(&mut self) -> Result<Server, EdgeError> {
        if self.untried.is_empty() && self.lookup.is_none() {
            self.lookup = Some(self.look_up().await);
        }
        self.untried.pop_front().ok_or_else(|| match &self.lookup {
            Some(Err(error)) if self.faults.0.is_empty() => error.clone(),
            _ => EdgeError::NoMirror(self.faults.clone()),
        })
    }

    pub fn has_alternative(&self) -> bool {
        !self.untried.is_empty()
    }

    pub fn blame(&mut self, mirror: Server, fault: Fault) {
        let Resource { name, .. } = &self.resource;
        let (location, target) = (mirror.location, self.resource.target());
        let (mark, lasts) = match fault.forgery() {
            Some(kind) => {
                tracing::warn!("refused {name}{target} from {location}: {fault}");
                self.edge.counters.refused(kind);
                (Mark::Forged, SHUN_FORGER)
            }
            None => (Mark::Failed, SHUN_FAILED),
        };
        // Marks are by name, so that one publisher cannot spoil a mirror for the others.
        if self.mark(&location) <= Some(mark) {
            let key = (name.clone(), location.clone());
            self.edge.marks.insert(key, (mark, Instant::now() + lasts));
        }
        self.faults.0.push((location, fault));
    }

    /// Whether another round could end differently.
    pub fn has_hope(&self) -> bool {
        self.faults.0.iter().any(|(_, fault)| fault.may_pass())
    }

    /// Starts a round in which mirrors that only failed are tried again.
    pub fn start_again(&mut self) {
        self.faults.0.retain(|(_, fault)| !fault.may_pass());
        self.lookup = None;
    }

    async fn look_up(&mut self) -> Result<(), EdgeError> {
        let (network, name) = (&self.network, &self.resource.name);
        let resolved = match (&network.resolvers[..], &network.neighbours) {
            ([], None) => Err(EdgeError::NoResolver),
            ([], Some(_)) => Err(EdgeError::NoNeighbour),
            (resolvers, _) => (self
                .edge
                .lookups
                .ask(&network.client, resolvers, name)
                .await)
                .map_err(EdgeError::Unresolved),
        };
        if let (Err(_), Some(neighbours)) = (&resolved, &network.neighbours) {
            neighbours.await_offer(name).await;
        }
        self.untried = self.in_order(resolved.iter().flatten().cloned().collect());
        resolved.map(drop)
    }

    /// The untried among these and the nearby. At one price, the publisher's order stands.
    fn in_order(&self, registered: Vec<Location>) -> VecDeque<Server> {
        let Network {
            client,
            neighbours,
            upstream,
            ..
        } = &self.network;
        let mut mirrors: Vec<_> = (registered.into_iter().map(|url| Trust::Stranger.of(url)))
            .chain(
                neighbours
                    .iter()
                    .flat_map(|link| link.holding(&self.resource.name)),
            )
            .chain(upstream.clone())
            .filter(|mirror| !self.faults.mentions(&mirror.location))
            .collect();
        mirrors.sort_by_cached_key(|mirror| {
            (
                self.mark(&mirror.location),
                is_copy(mirror),
                client.price(mirror),
            )
        });
        mirrors.into()
    }

    fn mark(&self, location: &Location) -> Option<Mark> {
        let key = (self.resource.name.clone(), location.clone());
        let (mark, until) = self.edge.marks.get(&key)?;
        (Instant::now() < until).then_some(mark)
    }
}

fn is_copy(mirror: &Server) -> bool {
    mirror.trust == Trust::Neighbour(Holding::Copy)
}

const SHUN_FORGER: Duration = Duration::from_mins(10);
const SHUN_FAILED: Duration = Duration::from_secs(30);
