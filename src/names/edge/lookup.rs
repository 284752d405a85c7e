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

use super::fault::{Fault, Faults};
use super::source::read_up_to;
use crate::names::client::{Call, Client, Server, Trust};
use crate::names::wire::{Location, Name, Pointer, Record};

/// Caches the latest record of each name that was looked up.
pub struct Lookups(Cache<Name, Known>);

#[derive(Clone)]
struct Known {
    record: Record,
    asked: Instant,
}

impl Lookups {
    pub fn new() -> Self {
        Self(crate::names::lru(16 << 20, |_, known: &Known| {
            2 * known.record.to_json().len()
        }))
    }

    /// The cached locations, unless it is time to query the resolvers again.
    pub fn recent(&self, name: &Name) -> Option<Vec<Location>> {
        let known = self.in_force(name)?;
        (known.asked.elapsed() < FRESH_FOR).then(|| known.record.pointer().urls().to_vec())
    }

    /// Queries the resolvers. If none has a newer record, the cached one is used until it expires.
    pub async fn ask(
        &self,
        client: &Client,
        resolvers: &[Location],
        name: &Name,
    ) -> Result<Vec<Location>, Faults> {
        let mut faults = Faults::default();
        let found = follow(client, resolvers, name, &mut faults).await;
        let held = self.in_force(name).map(|known| known.record);
        let record = held
            .into_iter()
            .chain(found)
            .max_by_key(rank)
            .ok_or(faults)?;
        let locations = record.pointer().urls().to_vec();
        let asked = Instant::now();
        self.0.insert(name.clone(), Known { record, asked });
        Ok(locations)
    }

    fn in_force(&self, name: &Name) -> Option<Known> {
        let known = self.0.get(name)?;
        (Timestamp::now() < known.record.expires()).then_some(known)
    }
}

/// Finds a record that lists locations.
async fn follow(
    client: &Client,
    resolvers: &[Location],
    name: &Name,
    faults: &mut Faults,
) -> Option<Record> {
    let mut asked = Vec::new();
    let mut next = resolvers.to_vec();
    // The first resolvers are the operator's choice, and the rest a publisher's.
    let mut trust = Trust::Operator;
    for depth in 0.. {
        let (resolver, record) = best(client, &next, trust, name, faults).await?;
        let Pointer::Resolvers(delegates) = record.pointer() else {
            return Some(record);
        };
        asked.append(&mut next);
        next.extend(delegates.iter().filter(|url| !asked.contains(url)).cloned());
        trust = Trust::Stranger;
        if next.is_empty() || depth == MAX_DELEGATIONS {
            faults.0.push((resolver, Fault::Delegation));
            break;
        }
    }
    None
}

/// Queries all resolvers in parallel. After the first record, waits briefly for a better one.
async fn best(
    client: &Client,
    resolvers: &[Location],
    trust: Trust,
    name: &Name,
    faults: &mut Faults,
) -> Option<(Location, Record)> {
    let mut answers = FuturesUnordered::new();
    for location in resolvers.iter().cloned() {
        answers.push(async move {
            let resolver = Server { location, trust };
            let answer = timeout(PATIENCE, query(client, &resolver, name)).await;
            (resolver.location, answer.unwrap_or(Err(Fault::Slow)))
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
            Err(fault) => faults.0.push((resolver, fault)),
        }
    }
    records.into_iter().max_by_key(|(_, record)| rank(record))
}

async fn query(client: &Client, resolver: &Server, name: &Name) -> Result<Record, Fault> {
    let path = Record::path(&name.clone().into());
    let response = client
        .send(resolver, Call::new(Method::GET, &path))
        .await?
        .response;
    match response.status() {
        StatusCode::OK => {}
        StatusCode::NOT_FOUND => return Err(Fault::Unregistered),
        status => return Err(Fault::Status(status)),
    }
    let bytes = read_up_to(response.into_body(), Record::MAX_SIZE).await?;
    let record = Record::read(&bytes, Timestamp::now())?;
    if !record.subject().covers(name) {
        return Err(Fault::OtherName);
    }
    Ok(record)
}

/// A record for `L.P` beats one for `P`; then the later one wins.
fn rank(record: &Record) -> (bool, Timestamp) {
    (record.subject().label.is_some(), record.sequence())
}

const FRESH_FOR: Duration = Duration::from_secs(30);
const PATIENCE: Duration = Duration::from_secs(5);
const GRACE: Duration = Duration::from_millis(250);
const MAX_DELEGATIONS: usize = 4;
