//! Publishes this node's purges to a Redis stream, and applies the other nodes' purges.
//!
//! Invariant: entries are numbered without gaps, so a node can tell when it has missed one. It then
//! revalidates every stored response before serving it.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::time::SystemTime;

use parking_lot::Mutex;
use redis::RedisResult;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::Cluster;
use super::database::RedisConnection;
use super::purge_cursor::StreamPosition;
use crate::peers::purge::PurgeCommand;

#[derive(Deserialize, Serialize)]
struct PurgeNotice {
    /// A random id of the sending process.
    from: u64,
    /// `None` marks purges that were lost because the outbox overflowed.
    purge: Option<PurgeCommand>,
}

/// The notices that have not been written to Redis yet.
pub struct PurgeOutbox {
    process: u64,
    pending: Mutex<VecDeque<String>>,
    wake: Notify,
}

impl PurgeOutbox {
    pub fn new() -> Self {
        Self {
            process: rand::random(),
            pending: Mutex::default(),
            wake: Notify::new(),
        }
    }

    pub fn push(&self, purge: PurgeCommand) {
        let mut pending = self.pending.lock();
        let notice = |purge| {
            let from = self.process;
            serde_json::to_string(&PurgeNotice { from, purge }).expect("all map keys are strings")
        };
        let text = notice(Some(purge));
        if pending.len() < MAX_PENDING && text.len() <= MAX_NOTICE_LEN {
            pending.push_back(text);
        } else if pending.len() >= MAX_PENDING {
            *pending = [notice(None)].into();
        } else {
            tracing::warn!("a URL is too long to be purged from the other nodes");
        }
        self.wake.notify_one();
    }
}

/// Stream entries as `XREAD` and `XREVRANGE` return them: an id, then a field and its value.
type PurgeStreamEntries = Vec<(String, Vec<String>)>;

impl Cluster {
    pub(super) async fn publish_purges(&self) {
        loop {
            self.outbox.wake.notified().await;
            let Err(error) = self.publish_until_failure().await;
            self.database.mark_down_and_wait(error).await;
            self.outbox.wake.notify_one();
        }
    }

    async fn publish_until_failure(&self) -> RedisResult<Infallible> {
        let mut connection = self.database.connect().await?;
        loop {
            self.send_purges(&mut connection).await?;
            self.outbox.wake.notified().await;
        }
    }

    pub(super) async fn send_purges(&self, connection: &mut RedisConnection) -> RedisResult<()> {
        let batch = self.outbox.pending.lock().clone();
        if batch.is_empty() {
            return Ok(());
        }
        let (mut pipe, stream) = (redis::pipe(), self.database.key(STREAM));
        for notice in &batch {
            let add = pipe
                .cmd("XADD")
                .arg(&stream)
                .arg(("MAXLEN", "~", MAX_STREAM_LEN));
            add.arg(("0-*", "notice", notice));
        }
        pipe.exec_async(connection).await?;
        let mut pending = self.outbox.pending.lock();
        for sent in &batch {
            pending.pop_front_if(|first| first == sent);
        }
        Ok(())
    }

    pub(super) async fn follow_purges(&self) {
        loop {
            let Err(error) = self.follow_until_failure().await;
            self.purge_cursor.mark_disconnected();
            self.database.mark_down_and_wait(error).await;
        }
    }

    async fn follow_until_failure(&self) -> RedisResult<Infallible> {
        let mut connection = self.database.connect().await?;
        self.purge_cursor.mark_behind(SystemTime::now());
        loop {
            let checked_at = SystemTime::now();
            let end = self.end_of_stream(&mut connection).await?;
            let mut position = self.purge_cursor.resume(end, checked_at);
            self.purge_cursor.advance_to(position).await;
            if position == end {
                self.purge_cursor.mark_caught_up(checked_at);
            }
            let mut read = redis::cmd("XREAD");
            read.arg((
                "COUNT",
                READ_BATCH_SIZE,
                "BLOCK",
                BLOCK_MILLISECONDS,
                "STREAMS",
            ));
            read.arg((self.database.key(STREAM), format!("0-{}", position.number)));
            let streams: Option<Vec<(String, PurgeStreamEntries)>> =
                read.query_async(&mut connection).await?;
            for (id, fields) in streams.into_iter().flatten().flat_map(|(_, it)| it) {
                let notice = fields.last().and_then(|it| serde_json::from_str(it).ok());
                let is_next = entry_number(&id) == position.number + 1;
                if !self.apply_notice(notice).await || !is_next {
                    self.purge_cursor.mark_purges_missed(SystemTime::now());
                }
                position.number = entry_number(&id);
            }
            self.purge_cursor.advance_to(position).await;
        }
    }

    async fn end_of_stream(&self, connection: &mut RedisConnection) -> RedisResult<StreamPosition> {
        let (mut pipe, epoch) = (redis::pipe(), self.database.key("epoch"));
        pipe.set_nx(&epoch, rand::random::<u32>()).ignore();
        pipe.get(&epoch).cmd("XREVRANGE");
        pipe.arg((self.database.key(STREAM), "+", "-", "COUNT", 1));
        let (epoch, last): (u32, PurgeStreamEntries) = pipe.query_async(connection).await?;
        let number = last.first().map_or(0, |(id, _)| entry_number(id));
        Ok(StreamPosition { epoch, number })
    }

    /// Applies another node's purge. Returns false if it was lost, unreadable or failed.
    async fn apply_notice(&self, notice: Option<PurgeNotice>) -> bool {
        let purge = match notice {
            Some(PurgeNotice { from, .. }) if from == self.outbox.process => return true,
            Some(PurgeNotice {
                purge: Some(purge), ..
            }) => purge,
            _ => return false,
        };
        purge.apply(|selection, mode| self.recent_purges.record(selection, mode));
        let store = self.store.clone();
        let purging = move || purge.apply(|selection, severity| store.purge(selection, severity));
        matches!(tokio::task::spawn_blocking(purging).await, Ok(Ok(_)))
    }
}

fn entry_number(id: &str) -> u64 {
    (id.strip_prefix("0-").and_then(|it| it.parse().ok())).unwrap_or_default()
}

const STREAM: &str = "purges";
/// How many entries the stream retains, so that a disconnected node can catch up.
const MAX_STREAM_LEN: usize = 100_000;
const READ_BATCH_SIZE: usize = 1_000;
const BLOCK_MILLISECONDS: usize = 1_000;
const MAX_PENDING: usize = 5_000;
const MAX_NOTICE_LEN: usize = 8 * 1024;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{PurgeMode, PurgeScope};

    #[test]
    fn notices_keep_their_format_and_an_overflow_leaves_one_loss_marker() {
        let (mut outbox, name) = (PurgeOutbox::new(), "news");
        outbox.process = 7;
        let group = PurgeScope::Group { name, origin: None };
        outbox.push(PurgeCommand::new(group, PurgeMode::Soft));
        assert_eq!(
            outbox.pending.lock()[0],
            r#"{"from":7,"purge":{"scope":{"group":{"name":"news","origin":null}},"soft":true}}"#
        );
        (0..MAX_PENDING).for_each(|_| outbox.push(PurgeCommand::new(group, PurgeMode::Hard)));
        assert_eq!(*outbox.pending.lock(), [r#"{"from":7,"purge":null}"#]);
    }
}
