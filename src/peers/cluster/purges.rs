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
use super::database::Connection;
use super::trust::Place;
use crate::peers::purge::Purge;

#[derive(Deserialize, Serialize)]
struct Notice {
    /// A random id of the sending process.
    from: u64,
    /// `None` marks purges that were lost because the outbox overflowed.
    purge: Option<Purge>,
}

/// The notices that have not been written to Redis yet.
pub struct Outbox {
    process: u64,
    waiting: Mutex<VecDeque<String>>,
    filled: Notify,
}

impl Outbox {
    pub fn new() -> Self {
        Self {
            process: rand::random(),
            waiting: Mutex::default(),
            filled: Notify::new(),
        }
    }

    pub fn push(&self, purge: Purge) {
        let mut waiting = self.waiting.lock();
        let notice = |purge| {
            let from = self.process;
            serde_json::to_string(&Notice { from, purge }).expect("all map keys are strings")
        };
        let text = notice(Some(purge));
        if waiting.len() < MOST_WAITING && text.len() <= LONGEST_NOTICE {
            waiting.push_back(text);
        } else if waiting.len() >= MOST_WAITING {
            *waiting = [notice(None)].into();
        } else {
            tracing::warn!("a URL is too long to be purged from the other nodes");
        }
        self.filled.notify_one();
    }
}

/// Stream entries as `XREAD` and `XREVRANGE` return them: an id, then a field and its value.
type Entries = Vec<(String, Vec<String>)>;

impl Cluster {
    pub(super) async fn publish_purges(&self) {
        loop {
            self.outbox.filled.notified().await;
            let Err(error) = self.publish_until_failure().await;
            self.database.failed(error).await;
            self.outbox.filled.notify_one();
        }
    }

    async fn publish_until_failure(&self) -> RedisResult<Infallible> {
        let mut connection = self.database.connect().await?;
        loop {
            self.send_purges(&mut connection).await?;
            self.outbox.filled.notified().await;
        }
    }

    pub(super) async fn send_purges(&self, connection: &mut Connection) -> RedisResult<()> {
        let batch = self.outbox.waiting.lock().clone();
        if batch.is_empty() {
            return Ok(());
        }
        let (mut pipe, stream) = (redis::pipe(), self.database.key(STREAM));
        for notice in &batch {
            let add = pipe.cmd("XADD").arg(&stream).arg(("MAXLEN", "~", KEPT));
            add.arg(("0-*", "notice", notice));
        }
        pipe.exec_async(connection).await?;
        let mut waiting = self.outbox.waiting.lock();
        for sent in &batch {
            waiting.pop_front_if(|first| first == sent);
        }
        Ok(())
    }

    pub(super) async fn follow_purges(&self) {
        loop {
            let Err(error) = self.follow_until_failure().await;
            self.trust.lose_touch();
            self.database.failed(error).await;
        }
    }

    async fn follow_until_failure(&self) -> RedisResult<Infallible> {
        let mut connection = self.database.connect().await?;
        self.trust.fall_behind(SystemTime::now());
        loop {
            let asked = SystemTime::now();
            let end = self.end_of_stream(&mut connection).await?;
            let mut place = self.trust.resume(end, asked);
            self.trust.reach(place).await;
            if place == end {
                self.trust.caught_up(asked);
            }
            let mut read = redis::cmd("XREAD");
            read.arg(("COUNT", BATCH, "BLOCK", BLOCK_MILLISECONDS, "STREAMS"));
            read.arg((self.database.key(STREAM), format!("0-{}", place.number)));
            let streams: Option<Vec<(String, Entries)>> = read.query_async(&mut connection).await?;
            for (id, fields) in streams.into_iter().flatten().flat_map(|(_, it)| it) {
                let notice = fields.last().and_then(|it| serde_json::from_str(it).ok());
                let is_next = number(&id) == place.number + 1;
                if !self.carry_out(notice).await || !is_next {
                    self.trust.doubt_all(SystemTime::now());
                }
                place.number = number(&id);
            }
            self.trust.reach(place).await;
        }
    }

    async fn end_of_stream(&self, connection: &mut Connection) -> RedisResult<Place> {
        let (mut pipe, epoch) = (redis::pipe(), self.database.key("epoch"));
        pipe.set_nx(&epoch, rand::random::<u32>()).ignore();
        pipe.get(&epoch).cmd("XREVRANGE");
        pipe.arg((self.database.key(STREAM), "+", "-", "COUNT", 1));
        let (epoch, last): (u32, Entries) = pipe.query_async(connection).await?;
        let number = last.first().map_or(0, |(id, _)| number(id));
        Ok(Place { epoch, number })
    }

    /// Applies another node's purge. Returns false if it was lost, unreadable or failed.
    async fn carry_out(&self, notice: Option<Notice>) -> bool {
        let purge = match notice {
            Some(Notice { from, .. }) if from == self.outbox.process => return true,
            Some(Notice {
                purge: Some(purge), ..
            }) => purge,
            _ => return false,
        };
        purge.apply(|selection, _| self.purges.note(selection));
        let store = self.store.clone();
        let purging = move || purge.apply(|selection, severity| store.purge(selection, severity));
        matches!(tokio::task::spawn_blocking(purging).await, Ok(Ok(_)))
    }
}

fn number(id: &str) -> u64 {
    (id.strip_prefix("0-").and_then(|it| it.parse().ok())).unwrap_or_default()
}

const STREAM: &str = "purges";
/// How many entries the stream retains, so that a disconnected node can catch up.
const KEPT: usize = 100_000;
const BATCH: usize = 1_000;
const BLOCK_MILLISECONDS: usize = 1_000;
const MOST_WAITING: usize = 5_000;
const LONGEST_NOTICE: usize = 8 * 1024;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::{Selection, Severity};

    #[test]
    fn notices_keep_their_format_and_too_many_become_one_that_says_so() {
        let (mut outbox, name) = (Outbox::new(), "news");
        outbox.process = 7;
        let group = Selection::Group { name, origin: None };
        outbox.push(Purge::new(group, Severity::Soft));
        assert_eq!(
            outbox.waiting.lock()[0],
            r#"{"from":7,"purge":{"scope":{"group":{"name":"news","origin":null}},"soft":true}}"#
        );
        (0..MOST_WAITING).for_each(|_| outbox.push(Purge::new(group, Severity::Hard)));
        assert_eq!(*outbox.waiting.lock(), [r#"{"from":7,"purge":null}"#]);
    }
}
