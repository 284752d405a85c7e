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
use super::database::{Database, RedisConnection};
use crate::accounting::Accounting;
use crate::billing::{NodeUsage, Statement};

pub struct UsageSync<'a> {
    database: &'a Database,
    accounting: &'a Accounting,
    published: Option<NodeUsage>,
    collected: Option<Instant>,
}

impl<'a> UsageSync<'a> {
    pub fn new(database: &'a Database, accounting: &'a Accounting) -> Self {
        Self {
            database,
            accounting,
            published: None,
            collected: None,
        }
    }

    pub async fn publish(
        &mut self,
        connection: &mut RedisConnection,
        usage: NodeUsage,
    ) -> RedisResult<()> {
        if self.published.as_ref() == Some(&usage) {
            return Ok(());
        }
        let rows = self.accounting.current_statement().breakdown(MAX_ROWS);
        let mut pipe = redis::pipe();
        for (kind, json) in [
            (USAGE, serde_json::to_string(&usage)),
            (ROWS, serde_json::to_string(&rows)),
        ] {
            let key = key(self.database, kind, usage.period);
            let json = json.expect("all map keys are strings");
            pipe.hset(&key, usage.ledger.to_string(), json);
            pipe.expire(&key, RETENTION_SECONDS);
        }
        pipe.exec_async(connection).await?;
        self.published = Some(usage);
        Ok(())
    }

    /// Merges the other nodes' usage into the accounting, at most once per `COLLECT_INTERVAL`.
    pub async fn collect(&mut self, connection: &mut RedisConnection) -> RedisResult<()> {
        let is_due = self
            .collected
            .is_none_or(|last| last.elapsed() > COLLECT_INTERVAL);
        if let Some(own) = self.published.as_ref().filter(|_| is_due) {
            let key = key(self.database, USAGE, own.period);
            for usage in read_others(connection, &key, own.ledger).await? {
                self.accounting.merge_node_usage(&usage, false);
            }
            self.collected = Some(Instant::now());
        }
        Ok(())
    }
}

impl Cluster {
    /// Adds the other nodes' rows to `statement`, if Redis returns them within `READ_TIMEOUT`.
    pub async fn add_other_nodes_rows(&self, statement: &mut Statement) {
        let key = key(&self.database, ROWS, statement.period.start);
        let own = statement.since;
        let reading = async { read_others(&mut self.database.connect().await?, &key, own).await };
        if self.database.is_up()
            && let Ok(Ok(others)) = tokio::time::timeout(READ_TIMEOUT, reading).await
        {
            others
                .into_iter()
                .for_each(|rows| statement.merge_breakdown(rows));
        }
    }
}

async fn read_others<T: DeserializeOwned>(
    connection: &mut RedisConnection,
    key: &str,
    own: Timestamp,
) -> RedisResult<Vec<T>> {
    let mut all: HashMap<String, String> =
        (redis::cmd("HGETALL").arg(key).query_async(connection)).await?;
    all.remove(&own.to_string());
    let readable = all.values().flat_map(|json| serde_json::from_str(json));
    Ok(readable.collect())
}

fn key(database: &Database, kind: &str, period: Timestamp) -> String {
    database.key(&format!("{kind}:{}", period.as_second()))
}

/// Names of Redis hashes. Each billing period has one of each, with a field per node's ledger.
const USAGE: &str = "usage";
const ROWS: &str = "rows";
const MAX_ROWS: usize = 100;
const RETENTION_SECONDS: i64 = 400 * 86_400;
const COLLECT_INTERVAL: Duration = Duration::from_secs(60);
const READ_TIMEOUT: Duration = Duration::from_secs(1);
