//! Replicates name records between resolvers through Redis.
//!
//! Invariant: each resolver answers from its own copy, and verifies every record that it imports.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use jiff::Timestamp;
use redis::RedisResult;

use super::database::{Database, RedisConnection};
use crate::signed::resolver::Registry;
use crate::signed::wire::NameRecord;

pub async fn replicate(registry: Arc<Registry>, database: Database) -> Infallible {
    loop {
        let Err(error) = sync_until_failure(&registry, &database).await;
        database.mark_down_and_wait(error).await;
    }
}

/// Does one full sync, then exchanges only the changes in both directions.
async fn sync_until_failure(
    registry: &Arc<Registry>,
    database: &Database,
) -> RedisResult<Infallible> {
    let mut connection = database.connect().await?;
    let (records, changes) = (database.key("names"), database.key("name-changes"));
    let mut last = redis::cmd("XREVRANGE");
    last.arg((&changes, "+", "-", "COUNT", 1));
    let last: RecordStreamEntries = last.query_async(&mut connection).await?;
    let mut last_id = last.first().map_or("0".into(), |(id, _)| id.clone());
    let mut all = redis::cmd("HGETALL");
    let in_redis: HashMap<String, String> = all.arg(&records).query_async(&mut connection).await?;
    import_records(registry, in_redis.values().cloned().collect()).await;

    registry.take_unpublished();
    let (local_records, mut pipe) = (registry.records(Timestamp::now()), redis::pipe());
    for (subject, json) in &in_redis {
        if NameRecord::read(json.as_bytes(), Timestamp::now()).is_err() {
            pipe.hdel(&records, subject);
        }
    }
    let is_in_redis =
        |it: &NameRecord| in_redis.get(&it.subject().to_string()) == Some(&it.to_json());
    let mut unpublished: Vec<_> = local_records
        .into_iter()
        .filter(|it| !is_in_redis(it))
        .collect();
    loop {
        for record in unpublished {
            let json = record.to_json();
            pipe.hset(&records, record.subject().to_string(), &json);
            let change = pipe
                .cmd("XADD")
                .arg((&changes, "MAXLEN", "~", MAX_STREAM_LEN));
            change.arg(("*", "record", json));
        }
        if !pipe.is_empty() {
            std::mem::take(&mut pipe)
                .exec_async(&mut connection)
                .await?;
        }
        database.mark_up();
        let entries = read_after(&mut connection, &changes, &last_id).await?;
        last_id = entries.last().map_or(last_id, |(id, _)| id.clone());
        let changed = entries.into_iter().filter_map(|(_, mut it)| it.pop());
        import_records(registry, changed.collect()).await;
        unpublished = registry.take_unpublished();
    }
}

type RecordStreamEntries = Vec<(String, Vec<String>)>;

async fn read_after(
    connection: &mut RedisConnection,
    key: &str,
    id: &str,
) -> RedisResult<RecordStreamEntries> {
    let mut read = redis::cmd("XREAD");
    read.arg((
        "BLOCK",
        POLL_INTERVAL.as_millis() as u64,
        "STREAMS",
        key,
        id,
    ));
    let streams: Option<Vec<(String, RecordStreamEntries)>> = read.query_async(connection).await?;
    let entries = streams.into_iter().flatten().flat_map(|(_, it)| it);
    Ok(entries.collect())
}

/// Skips any record that is forged, expired or older than the stored one.
async fn import_records(registry: &Arc<Registry>, records: Vec<String>) {
    let registry = registry.clone();
    let writing = tokio::task::spawn_blocking(move || {
        for json in records {
            let now = Timestamp::now();
            let _ =
                NameRecord::read(json.as_bytes(), now).map(|it| registry.insert_replica(it, now));
        }
    });
    let _ = writing.await;
}

const MAX_STREAM_LEN: usize = 10_000;
const POLL_INTERVAL: Duration = Duration::from_millis(250);
