//! Replicates name records between resolvers through Redis.
//!
//! Invariant: each resolver answers from its own copy, and verifies every record that it imports.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use redis::RedisResult;

use super::database::{Connection, Database};
use crate::names::resolver::Registry;
use crate::names::wire::Record;

pub async fn share(registry: Arc<Registry>, database: Database) -> Infallible {
    loop {
        let Err(error) = keep_in_step(&registry, &database).await;
        database.failed(error).await;
    }
}

/// Does one full sync, then exchanges only the changes in both directions.
async fn keep_in_step(registry: &Arc<Registry>, database: &Database) -> RedisResult<Infallible> {
    let mut connection = database.connect().await?;
    let (records, changes) = (database.key("names"), database.key("name-changes"));
    let mut last = redis::cmd("XREVRANGE");
    last.arg((&changes, "+", "-", "COUNT", 1));
    let last: Entries = last.query_async(&mut connection).await?;
    let mut place = last.first().map_or("0".into(), |(id, _)| id.clone());
    let mut all = redis::cmd("HGETALL");
    let filed: HashMap<String, String> = all.arg(&records).query_async(&mut connection).await?;
    take_in(registry, filed.values().cloned().collect()).await;

    registry.take_news();
    let (held, mut pipe) = (registry.records(Timestamp::now()), redis::pipe());
    for (subject, json) in &filed {
        if Record::read(json.as_bytes(), Timestamp::now()).is_err() {
            pipe.hdel(&records, subject);
        }
    }
    let is_filed = |it: &Record| filed.get(&it.subject().to_string()) == Some(&it.to_json());
    let mut news: Vec<_> = held.into_iter().filter(|it| !is_filed(it)).collect();
    loop {
        for record in news {
            let json = record.to_json();
            pipe.hset(&records, record.subject().to_string(), &json);
            let change = pipe.cmd("XADD").arg((&changes, "MAXLEN", "~", KEPT));
            change.arg(("*", "record", json));
        }
        if !pipe.is_empty() {
            std::mem::take(&mut pipe)
                .exec_async(&mut connection)
                .await?;
        }
        database.worked();
        let entries = read_after(&mut connection, &changes, &place).await?;
        place = entries.last().map_or(place, |(id, _)| id.clone());
        let changed = entries.into_iter().filter_map(|(_, mut it)| it.pop());
        take_in(registry, changed.collect()).await;
        news = registry.take_news();
    }
}

type Entries = Vec<(String, Vec<String>)>;

async fn read_after(connection: &mut Connection, key: &str, id: &str) -> RedisResult<Entries> {
    let mut read = redis::cmd("XREAD");
    read.arg(("BLOCK", POLL.as_millis() as u64, "STREAMS", key, id));
    let streams: Option<Vec<(String, Entries)>> = read.query_async(connection).await?;
    let entries = streams.into_iter().flatten().flat_map(|(_, it)| it);
    Ok(entries.collect())
}

/// Skips any record that is forged, expired or older than the stored one.
async fn take_in(registry: &Arc<Registry>, records: Vec<String>) {
    let registry = registry.clone();
    let writing = tokio::task::spawn_blocking(move || {
        for json in records {
            let now = Timestamp::now();
            let _ = Record::read(json.as_bytes(), now).map(|it| registry.copy(it, now));
        }
    });
    let _ = writing.await;
}

const KEPT: usize = 10_000;
const POLL: Duration = Duration::from_millis(250);
