//! Goes through a name's mirrors, best first, for one request.
//!
//! Invariant: the search fails only after a fresh look-up has found no untried mirror. Once a
//! download has begun, it also waits for a publisher that is changing address to register again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fault::{EdgeError, Fault, Faults};
use super::marks::Mark;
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
    /// The result of this round's look-up. `None` until the resolvers have been queried.
    lookup: Option<Result<(), EdgeError>>,
    /// When the download was interrupted.
    interrupted: Option<Instant>,
    /// Truncated responses since then. Repeated truncation means a broken mirror, not a moving one.
    cuts: u32,
}

impl Search {
    /// Starts with the mirrors that are known without a look-up.
    pub fn new(edge: Arc<Edge>, network: Network, resource: Resource) -> Self {
        let recent = edge.lookups.recent(&resource.name);
        let mut search = Self {
            edge,
            network,
            resource,
            untried: VecDeque::new(),
            faults: Faults::default(),
            lookup: None,
            interrupted: None,
            cuts: 0,
        };
        // A look-up may find something better than a penalised mirror or a neighbour's old copy.
        let mut known = search.in_order(recent.unwrap_or_default());
        known.retain(|mirror| search.mark(mirror).is_none() && !is_copy(mirror));
        search.untried = known;
        search
    }

    pub async fn next(&mut self) -> Result<Server, EdgeError> {
        loop {
            if self.untried.is_empty() && self.lookup.is_none() {
                self.lookup = Some(self.look_up().await);
            }
            if let Some(mirror) = self.untried.pop_front() {
                return Ok(mirror);
            }
            tokio::time::sleep(self.pause().ok_or_else(|| self.failure())?).await;
            self.start_round();
        }
    }

    pub fn has_alternative(&self) -> bool {
        !self.untried.is_empty()
    }

    pub fn blame(&mut self, Server { location, .. }: Server, fault: Fault) {
        let (name, target) = (&self.resource.name, self.resource.target());
        let mark = match fault.forgery() {
            Some(kind) => {
                tracing::warn!("refused {name}{target} from {location}: {fault}");
                self.edge.counters.refused(kind);
                Mark::Forged
            }
            None => Mark::Failed,
        };
        self.edge.marks.add(name, &location, mark);
        if let Fault::Cut = fault {
            self.interrupted.get_or_insert_with(Instant::now);
            self.cuts += 1;
        }
        self.faults.0.push((location, fault));
    }

    /// Records that a download in progress was interrupted, and starts a new round.
    pub fn interrupt(&mut self) {
        (self.interrupted, self.cuts) = (Some(Instant::now()), 0);
        self.start_round();
    }

    /// Makes mirrors with transient errors eligible again.
    fn start_round(&mut self) {
        self.faults.0.retain(|(_, fault)| !fault.may_pass());
        self.lookup = None;
    }

    /// How long to wait before another round. `None` if a retry is unlikely to help.
    fn pause(&self) -> Option<Duration> {
        let waited = self.interrupted?.elapsed();
        let has_hope = self.faults.0.iter().any(|(_, fault)| fault.may_pass());
        (has_hope && self.cuts < MAX_CUTS && waited < PATIENCE).then(|| SHORTEST_PAUSE + waited / 8)
    }

    fn failure(&self) -> EdgeError {
        match &self.lookup {
            Some(Err(error)) if self.faults.0.is_empty() => error.clone(),
            _ => EdgeError::NoMirror(self.faults.clone()),
        }
    }

    async fn look_up(&mut self) -> Result<(), EdgeError> {
        let (lookups, network, name) = (&self.edge.lookups, &self.network, &self.resource.name);
        let resolved = match (&network.resolvers[..], &network.neighbours) {
            ([], None) => Err(EdgeError::NoResolver),
            ([], Some(_)) => Err(EdgeError::NoNeighbour),
            (resolvers, _) => {
                let locations = lookups.ask(&network.client, resolvers, name).await;
                locations.map_err(EdgeError::Unresolved)
            }
        };
        if let (Err(_), Some(neighbours)) = (&resolved, &network.neighbours) {
            neighbours.await_offer(name).await;
        }
        self.untried = self.in_order(resolved.iter().flatten().cloned().collect());
        resolved.map(drop)
    }

    /// The untried known, registered and neighbouring mirrors, best first. At equal price, the
    /// publisher's order is kept.
    fn in_order(&self, registered: Vec<Location>) -> VecDeque<Server> {
        let (network, name) = (&self.network, &self.resource.name);
        let nearby = network.neighbours.iter().flat_map(|it| it.holding(name));
        let mut mirrors: Vec<_> = (network.known.iter().cloned())
            .chain(registered.into_iter().map(|url| Trust::Stranger.of(url)))
            .chain(nearby)
            .filter(|mirror| !self.faults.mentions(&mirror.location))
            .collect();
        let rank = |it: &Server| (self.mark(it), is_copy(it), network.client.price(it));
        mirrors.sort_by_cached_key(rank);
        mirrors.into()
    }

    fn mark(&self, mirror: &Server) -> Option<Mark> {
        self.edge.marks.of(&self.resource.name, &mirror.location)
    }
}

fn is_copy(mirror: &Server) -> bool {
    mirror.trust == Trust::Neighbour(Holding::Copy)
}

const PATIENCE: Duration = Duration::from_secs(30);
const SHORTEST_PAUSE: Duration = Duration::from_millis(100);
const MAX_CUTS: u32 = 4;
