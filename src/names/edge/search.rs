//! Goes through a name's mirrors, best first, for one request.
//!
//! Invariant: it gives up only after a fresh look-up has found no mirror that is still untried.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fault::{EdgeError, Fault, Faults};
use super::{Edge, Network};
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
        let known = recent.into_iter().flatten();
        search.enqueue(known.map(|url| Trust::Stranger.of(url)).collect());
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
        let resolved = if network.resolvers.is_empty() {
            Err(EdgeError::NoResolver)
        } else {
            let asking = self
                .edge
                .lookups
                .ask(&network.client, &network.resolvers, name);
            asking.await.map_err(EdgeError::Unresolved)
        };
        let locations = resolved.iter().flatten().cloned();
        self.enqueue(locations.map(|url| Trust::Stranger.of(url)).collect());
        resolved.map(drop)
    }

    /// Orders by mark, then by price, then as the publisher listed them.
    fn enqueue(&mut self, mut mirrors: Vec<Server>) {
        mirrors.extend(self.network.proxy.clone());
        mirrors.retain(|mirror| !self.faults.mentions(&mirror.location));
        mirrors.sort_by_cached_key(|mirror| {
            (
                self.mark(&mirror.location),
                self.network.client.price(mirror),
            )
        });
        self.untried = mirrors.into();
    }

    fn mark(&self, location: &Location) -> Option<Mark> {
        let key = (self.resource.name.clone(), location.clone());
        let (mark, until) = self.edge.marks.get(&key)?;
        (Instant::now() < until).then_some(mark)
    }
}

const SHUN_FORGER: Duration = Duration::from_mins(10);
const SHUN_FAILED: Duration = Duration::from_secs(30);
