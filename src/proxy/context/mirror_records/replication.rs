//! Sends this node's records to the rest of the cluster through a Redis stream, and takes in theirs.
//!
//! Invariant: no request waits for Redis. A node that starts reads as much as the stream still has.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::RedisResult;
use tokio::sync::Notify;

use super::MirrorRecords;
use crate::peers::cluster::{Cluster, Database};

pub struct RecordOutbox {
    /// Lines, in entries of about `ENTRY_LEN` bytes.
    pending: Mutex<Vec<String>>,
    wake: Notify,
}

/// As `XREAD` returns them: for each stream, entries that are an id, then a field and its value.
type RecordStreams = Option<Vec<(String, Vec<(String, Vec<String>)>)>>;

impl RecordOutbox {
    pub fn new() -> Self {
        Self {
            pending: Mutex::default(),
            wake: Notify::new(),
        }
    }

    pub fn push(&self, line: &str) {
        let mut pending = self.pending.lock();
        let has_room = pending.len() < MAX_ENTRIES;
        match pending.last_mut().filter(|entry| entry.len() < ENTRY_LEN) {
            Some(entry) => entry.extend(["\n", line]),
            None if has_room => pending.push(line.to_owned()),
            None => {}
        }
        self.wake.notify_one();
    }

    async fn publish(&self, database: &Database) -> RedisResult<Infallible> {
        let mut connection = database.connect().await?;
        loop {
            let entries = std::mem::take(&mut *self.pending.lock());
            for entry in entries {
                let mut add = redis::cmd("XADD");
                add.arg((database.key(STREAM), "MAXLEN", "~", MAX_ENTRIES));
                let add = add.arg(("*", "records", entry));
                add.exec_async(&mut connection).await?;
            }
            self.wake.notified().await;
        }
    }
}

impl MirrorRecords {
    /// Keeps the records in step with the cluster's, for as long as it is polled.
    pub async fn replicate(self: Arc<Self>, cluster: Arc<Cluster>) {
        let (Some(outbox), database) = (&self.outbox, &cluster.database) else {
            return;
        };
        let mut position = "0".to_owned();
        loop {
            // The cluster's own tasks report that Redis is down.
            let _ = tokio::try_join!(
                outbox.publish(database),
                self.follow(database, &mut position)
            );
            tokio::time::sleep(RETRY_INTERVAL).await;
        }
    }

    async fn follow(&self, database: &Database, position: &mut String) -> RedisResult<Infallible> {
        let mut connection = database.connect().await?;
        loop {
            let mut read = redis::cmd("XREAD");
            read.arg((
                "COUNT",
                16,
                "BLOCK",
                1_000,
                "STREAMS",
                database.key(STREAM),
                &*position,
            ));
            let streams: RecordStreams = read.query_async(&mut connection).await?;
            for (id, fields) in streams.into_iter().flatten().flat_map(|(_, it)| it) {
                let lines = fields.iter().skip(1).flat_map(|entry| entry.lines());
                for line in lines.filter(|line| self.apply(line).is_some()) {
                    self.journal.iter().for_each(|it| it.append(line));
                }
                *position = id;
            }
        }
    }
}

const STREAM: &str = "mirror-records";
const ENTRY_LEN: usize = 16 * 1024;
/// Of the stream, and of the outbox: about 32 MB.
const MAX_ENTRIES: usize = 2_000;
const RETRY_INTERVAL: Duration = Duration::from_millis(500);
