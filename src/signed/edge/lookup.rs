//! Asks resolvers where a name is, and follows their delegations.
//!
//! Invariant: no resolver is trusted. The worst that a resolver can do is withhold a record.

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::{Method, StatusCode};
use jiff::Timestamp;
use moka::sync::Cache;
use tokio::time::timeout;

use super::error::{MirrorError, MirrorErrors};
use super::mirror_body::read_up_to;
use crate::signed::client::{NameClient, NameRequest, RemoteServer, ServerTrust};
use crate::signed::wire::{Location, Name, NameRecord, RecordTarget};

/// Caches the latest record of each name that was looked up.
pub struct RecordCache(Cache<Name, CachedRecord>);

#[derive(Clone)]
struct CachedRecord {
    record: NameRecord,
    resolved_at: Instant,
}

impl RecordCache {
    pub fn new() -> Self {
        Self(crate::signed::lru(16 << 20, |_, cached: &CachedRecord| {
            2 * cached.record.to_json().len()
        }))
    }

    /// The cached locations, unless it is time to query the resolvers again.
    pub fn fresh_locations(&self, name: &Name) -> Option<Vec<Location>> {
        let cached = self.unexpired(name)?;
        (cached.resolved_at.elapsed() < FRESH_FOR).then(|| cached.record.pointer().urls().to_vec())
    }

    /// Queries the resolvers. If none has a newer record, the cached one is used until it expires.
    pub async fn resolve(
        &self,
        client: &NameClient,
        resolvers: &[Location],
        name: &Name,
    ) -> Result<Vec<Location>, MirrorErrors> {
        let mut errors = MirrorErrors::default();
        let found = follow_delegations(client, resolvers, name, &mut errors).await;
        let previous = self.unexpired(name).map(|cached| cached.record);
        let record = previous
            .into_iter()
            .chain(found)
            .max_by_key(rank)
            .ok_or(errors)?;
        let locations = record.pointer().urls().to_vec();
        let asked = Instant::now();
        self.0.insert(
            name.clone(),
            CachedRecord {
                record,
                resolved_at: asked,
            },
        );
        Ok(locations)
    }

    fn unexpired(&self, name: &Name) -> Option<CachedRecord> {
        let cached = self.0.get(name)?;
        (Timestamp::now() < cached.record.expires()).then_some(cached)
    }
}

/// Finds a record that lists locations.
async fn follow_delegations(
    client: &NameClient,
    resolvers: &[Location],
    name: &Name,
    errors: &mut MirrorErrors,
) -> Option<NameRecord> {
    let mut asked = Vec::new();
    let mut next = resolvers.to_vec();
    // The first resolvers are the operator's choice, and the rest a publisher's.
    let mut trust = ServerTrust::Operator;
    for depth in 0.. {
        let (resolver, record) = best_record(client, &next, trust, name, errors).await?;
        let RecordTarget::Resolvers(delegates) = record.pointer() else {
            return Some(record);
        };
        asked.append(&mut next);
        next.extend(delegates.iter().filter(|url| !asked.contains(url)).cloned());
        trust = ServerTrust::Untrusted;
        if next.is_empty() || depth == MAX_DELEGATIONS {
            errors.0.push((resolver, MirrorError::Delegation));
            break;
        }
    }
    None
}

/// Queries all resolvers in parallel. After the first record, waits briefly for a better one.
async fn best_record(
    client: &NameClient,
    resolvers: &[Location],
    trust: ServerTrust,
    name: &Name,
    errors: &mut MirrorErrors,
) -> Option<(Location, NameRecord)> {
    let mut answers = FuturesUnordered::new();
    for location in resolvers.iter().cloned() {
        answers.push(async move {
            let resolver = RemoteServer { location, trust };
            let answer = timeout(QUERY_TIMEOUT, query(client, &resolver, name)).await;
            (
                resolver.location,
                answer.unwrap_or(Err(MirrorError::Timeout)),
            )
        });
    }
    let mut records = Vec::new();
    let mut wait = Duration::MAX;
    while let Ok(Some((resolver, answer))) = timeout(wait, answers.next()).await {
        match answer {
            Ok(record) => {
                records.push((resolver, record));
                wait = GRACE;
            }
            Err(error) => errors.0.push((resolver, error)),
        }
    }
    records.into_iter().max_by_key(|(_, record)| rank(record))
}

async fn query(
    client: &NameClient,
    resolver: &RemoteServer,
    name: &Name,
) -> Result<NameRecord, MirrorError> {
    let path = NameRecord::path(&name.clone().into());
    let response = client
        .send(resolver, NameRequest::new(Method::GET, &path))
        .await?
        .response;
    match response.status() {
        StatusCode::OK => {}
        StatusCode::NOT_FOUND => return Err(MirrorError::Unregistered),
        status => return Err(MirrorError::Status(status)),
    }
    let bytes = read_up_to(response.into_body(), NameRecord::MAX_SIZE).await?;
    let record = NameRecord::read(&bytes, Timestamp::now())?;
    if !record.subject().covers(name) {
        return Err(MirrorError::OtherName);
    }
    Ok(record)
}

/// A record for `L.P` beats one for `P`; then the later one wins.
fn rank(record: &NameRecord) -> (bool, Timestamp) {
    (record.subject().label.is_some(), record.sequence())
}

const FRESH_FOR: Duration = Duration::from_secs(30);
const QUERY_TIMEOUT: Duration = Duration::from_secs(5);
const GRACE: Duration = Duration::from_millis(250);
const MAX_DELEGATIONS: usize = 4;
