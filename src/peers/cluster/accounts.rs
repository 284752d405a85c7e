//! Writes this node's usage to Redis for the cluster's bill, and reads the other nodes' usage.
//!
//! A live node also sends its totals with each heartbeat. The hashes written here cover nodes that
//! have left, and hold the rows that only `bill` needs.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use redis::RedisResult;
use serde::de::DeserializeOwned;

use super::Cluster;
use super::database::{Connection, Database};
use crate::books::Books;
use crate::money::{Contribution, Statement};

pub struct Accounts<'a> {
    database: &'a Database,
    books: &'a Books,
    published: Option<Contribution>,
    collected: Option<Instant>,
}

impl<'a> Accounts<'a> {
    pub fn new(database: &'a Database, books: &'a Books) -> Self {
        Self {
            database,
            books,
            published: None,
            collected: None,
        }
    }

    pub async fn publish(
        &mut self,
        connection: &mut Connection,
        usage: Contribution,
    ) -> RedisResult<()> {
        if self.published.as_ref() == Some(&usage) {
            return Ok(());
        }
        let rows = self.books.running().breakdown(MOST_ROWS);
        let mut pipe = redis::pipe();
        for (file, json) in [
            (USAGE, serde_json::to_string(&usage)),
            (ROWS, serde_json::to_string(&rows)),
        ] {
            let key = key(self.database, file, usage.period);
            let json = json.expect("all map keys are strings");
            pipe.hset(&key, usage.ledger.to_string(), json);
            pipe.expire(&key, KEPT_SECONDS);
        }
        pipe.exec_async(connection).await?;
        self.published = Some(usage);
        Ok(())
    }

    /// Merges the other nodes' usage into the accounting, at most once per `COLLECT_INTERVAL`.
    pub async fn collect(&mut self, connection: &mut Connection) -> RedisResult<()> {
        let is_due = self.collected.is_none_or(|last| last.elapsed() > INTERVAL);
        if let Some(own) = self.published.as_ref().filter(|_| is_due) {
            let key = key(self.database, USAGE, own.period);
            for usage in read_others(connection, &key, own.ledger).await? {
                self.books.absorb(&usage, false);
            }
            self.collected = Some(Instant::now());
        }
        Ok(())
    }
}

impl Cluster {
    /// Adds the other nodes' rows to `statement`, if Redis returns them within `READ_TIMEOUT`.
    pub async fn complete(&self, statement: &mut Statement) {
        let key = key(&self.database, ROWS, statement.period.start);
        let own = statement.since;
        let reading = async { read_others(&mut self.database.connect().await?, &key, own).await };
        if self.database.is_up()
            && let Ok(Ok(others)) = tokio::time::timeout(PATIENCE, reading).await
        {
            others.into_iter().for_each(|rows| statement.include(rows));
        }
    }
}

async fn read_others<T: DeserializeOwned>(
    connection: &mut Connection,
    key: &str,
    own: Timestamp,
) -> RedisResult<Vec<T>> {
    let mut all: HashMap<String, String> =
        (redis::cmd("HGETALL").arg(key).query_async(connection)).await?;
    all.remove(&own.to_string());
    let readable = all.values().flat_map(|json| serde_json::from_str(json));
    Ok(readable.collect())
}

fn key(database: &Database, file: &str, period: Timestamp) -> String {
    database.key(&format!("{file}:{}", period.as_second()))
}

/// Names of Redis hashes. Each billing period has one of each, with a field per node's ledger.
const USAGE: &str = "usage";
const ROWS: &str = "rows";
const MOST_ROWS: usize = 100;
const KEPT_SECONDS: i64 = 400 * 86_400;
const INTERVAL: Duration = Duration::from_secs(60);
const PATIENCE: Duration = Duration::from_secs(1);
