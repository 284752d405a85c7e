//! Goes through a name's mirrors, best first, for one request.
//!
//! Invariant: the search fails only after a fresh look-up has found no untried mirror. Once a
//! download has begun, it also waits for a publisher that is changing address to register again.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::error::{EdgeError, MirrorError, MirrorErrors};
use super::penalties::MirrorPenalty;
use super::{Edge, EdgeNetwork};
use crate::signed::AnnouncedContent;
use crate::signed::client::{RemoteServer, ServerTrust};
use crate::signed::wire::{Location, Resource};

pub struct MirrorSearch {
    pub edge: Arc<Edge>,
    pub network: EdgeNetwork,
    pub resource: Resource,
    untried: VecDeque<RemoteServer>,
    errors: MirrorErrors,
    /// The result of this round's look-up. `None` until the resolvers have been queried.
    lookup: Option<Result<(), EdgeError>>,
    /// When the download was interrupted.
    interrupted: Option<Instant>,
    /// Truncated responses since then. Repeated truncation means a broken mirror, not a moving one.
    truncations: u32,
}

impl MirrorSearch {
    /// Starts with the mirrors that are known without a look-up.
    pub fn new(edge: Arc<Edge>, network: EdgeNetwork, resource: Resource) -> Self {
        let recent = edge.records.fresh_locations(&resource.name);
        let mut search = Self {
            edge,
            network,
            resource,
            untried: VecDeque::new(),
            errors: MirrorErrors::default(),
            lookup: None,
            interrupted: None,
            truncations: 0,
        };
        // A look-up may find something better than a penalised mirror or a neighbour's old copy.
        let mut known = search.rank_mirrors(recent.unwrap_or_default());
        known.retain(|mirror| search.penalty(mirror).is_none() && !is_copy(mirror));
        search.untried = known;
        search
    }

    pub async fn next(&mut self) -> Result<RemoteServer, EdgeError> {
        loop {
            if self.untried.is_empty() && self.lookup.is_none() {
                self.lookup = Some(self.look_up().await);
            }
            if let Some(mirror) = self.untried.pop_front() {
                return Ok(mirror);
            }
            tokio::time::sleep(self.retry_delay().ok_or_else(|| self.failure())?).await;
            self.start_round();
        }
    }

    pub fn has_alternative(&self) -> bool {
        !self.untried.is_empty()
    }

    pub fn record_failure(
        &mut self,
        RemoteServer { location, .. }: RemoteServer,
        error: MirrorError,
    ) {
        let (name, target) = (&self.resource.name, self.resource.target());
        let penalty = match error.verification_failure() {
            Some(kind) => {
                tracing::warn!("refused {name}{target} from {location}: {error}");
                self.edge.counters.refused(kind);
                MirrorPenalty::Forged
            }
            None => MirrorPenalty::Failed,
        };
        self.edge.penalties.add(name, &location, penalty);
        if let MirrorError::Truncated = error {
            self.interrupted.get_or_insert_with(Instant::now);
            self.truncations += 1;
        }
        self.errors.0.push((location, error));
    }

    /// Records that a download in progress was interrupted, and starts a new round.
    pub fn interrupt(&mut self) {
        (self.interrupted, self.truncations) = (Some(Instant::now()), 0);
        self.start_round();
    }

    /// Makes mirrors with transient errors eligible again.
    fn start_round(&mut self) {
        self.errors.0.retain(|(_, error)| !error.is_transient());
        self.lookup = None;
    }

    /// How long to wait before another round. `None` if a retry is unlikely to help.
    fn retry_delay(&self) -> Option<Duration> {
        let waited = self.interrupted?.elapsed();
        let has_transient_error = self.errors.0.iter().any(|(_, error)| error.is_transient());
        (has_transient_error && self.truncations < MAX_TRUNCATIONS && waited < RESUME_TIMEOUT)
            .then(|| MIN_RETRY_DELAY + waited / 8)
    }

    fn failure(&self) -> EdgeError {
        match &self.lookup {
            Some(Err(error)) if self.errors.0.is_empty() => error.clone(),
            _ => EdgeError::NoMirror(self.errors.clone()),
        }
    }

    async fn look_up(&mut self) -> Result<(), EdgeError> {
        let (records, network, name) = (&self.edge.records, &self.network, &self.resource.name);
        let resolved = match (&network.resolvers[..], &network.neighbours) {
            ([], None) => Err(EdgeError::NoResolver),
            ([], Some(_)) => Err(EdgeError::NoNeighbour),
            (resolvers, _) => {
                let locations = records.resolve(&network.client, resolvers, name).await;
                locations.map_err(EdgeError::Unresolved)
            }
        };
        if let (Err(_), Some(neighbours)) = (&resolved, &network.neighbours) {
            neighbours.wait_for_announcement(name).await;
        }
        self.untried = self.rank_mirrors(resolved.iter().flatten().cloned().collect());
        resolved.map(drop)
    }

    /// The untried known, registered and neighbouring mirrors, best first. At equal price, the
    /// publisher's order is kept.
    fn rank_mirrors(&self, registered: Vec<Location>) -> VecDeque<RemoteServer> {
        let (network, name) = (&self.network, &self.resource.name);
        let nearby = network
            .neighbours
            .iter()
            .flat_map(|it| it.servers_for(name));
        let mut mirrors: Vec<_> = (network.known_mirrors.iter().cloned())
            .chain(
                registered
                    .into_iter()
                    .map(|url| ServerTrust::Untrusted.server_at(url)),
            )
            .chain(nearby)
            .filter(|mirror| !self.errors.contains(&mirror.location))
            .collect();
        let rank = |it: &RemoteServer| (self.penalty(it), is_copy(it), network.client.price(it));
        mirrors.sort_by_cached_key(rank);
        mirrors.into()
    }

    fn penalty(&self, mirror: &RemoteServer) -> Option<MirrorPenalty> {
        self.edge
            .penalties
            .get(&self.resource.name, &mirror.location)
    }
}

fn is_copy(mirror: &RemoteServer) -> bool {
    mirror.trust == ServerTrust::Neighbour(AnnouncedContent::Copy)
}

const RESUME_TIMEOUT: Duration = Duration::from_secs(30);
const MIN_RETRY_DELAY: Duration = Duration::from_millis(100);
const MAX_TRUNCATIONS: u32 = 4;
