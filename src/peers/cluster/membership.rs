//! Sends this node's heartbeat to Redis each second, and reads the list of live nodes.
//!
//! Invariant: a registration's age is measured only by the Redis clock. While Redis is unreachable,
//! the member list does not change.

use std::collections::HashMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use redis::RedisResult;
use serde::{Deserialize, Serialize};
use tokio::time::MissedTickBehavior;

use super::accounts::Accounts;
use super::database::Connection;
use super::{Cluster, Member, Roster};
use crate::books::Books;
use crate::money::Contribution;

/// A value in the Redis hash `nodes`, keyed by the node's address.
#[derive(Deserialize, Serialize)]
struct Entry {
    /// Milliseconds on the Redis clock.
    time: u64,
    capacity: u64,
    usage: Contribution,
}

impl Cluster {
    pub(super) async fn stay_registered(&self, books: &Books) {
        loop {
            let Err(error) = self.register(books).await;
            self.database.failed(error).await;
        }
    }

    /// Deregisters this node, and sends its pending purges and final usage.
    pub async fn leave(&self, books: &Books) {
        let farewell = async {
            let mut connection = self.database.connect().await?;
            let mut leaving = redis::cmd("HDEL");
            leaving.arg(self.database.key("nodes"));
            (leaving
                .arg(self.address.as_str())
                .exec_async(&mut connection))
            .await?;
            self.send_purges(&mut connection).await?;
            let mut accounts = Accounts::new(&self.database, books);
            (accounts.publish(&mut connection, books.contribution())).await
        };
        let _ = tokio::time::timeout(BEAT, farewell).await;
    }

    async fn register(&self, books: &Books) -> RedisResult<Infallible> {
        let mut connection = self.database.connect().await?;
        let mut accounts = Accounts::new(&self.database, books);
        let (connected, mut is_first) = (Instant::now(), true);
        let mut beats = tokio::time::interval(BEAT);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            beats.tick().await;
            let (usage, before) = (books.contribution(), self.roster());
            let live = self.beat(&mut connection, &usage).await?;
            for (member, usage) in &live {
                books.absorb(usage, !is_first && before.find(&member.address).is_some());
            }
            let mut members: Vec<_> = live.into_iter().map(|(member, _)| member).collect();
            // After a restart, Redis is empty until the other nodes have reconnected.
            if connected.elapsed() < LIFE {
                let is_listed = |old: &&Member| members.iter().any(|it| it.address == old.address);
                let unlisted = before.members().iter().filter(|old| !is_listed(old));
                members.extend(unlisted.cloned().collect::<Vec<_>>());
            }
            self.adopt(&before, members);
            accounts.publish(&mut connection, usage).await?;
            accounts.collect(&mut connection).await?;
            self.database.worked();
            is_first = false;
        }
    }

    /// Renews this node's registration, and returns the live members with their usage.
    async fn beat(
        &self,
        connection: &mut Connection,
        usage: &Contribution,
    ) -> RedisResult<Vec<(Member, Contribution)>> {
        let (seconds, micros): (u64, u64) = redis::cmd("TIME").query_async(connection).await?;
        let (nodes, space) = (self.database.key("nodes"), self.store.usage());
        let own = Entry {
            time: seconds * 1000 + micros / 1000,
            capacity: (space.disk.map_or(0, |disk| disk.capacity)).max(space.capacity),
            usage: usage.without_samples(),
        };
        let json = serde_json::to_string(&own).expect("all map keys are strings");
        let mut pipe = redis::pipe();
        pipe.hset(&nodes, self.address.as_str(), json).ignore();
        let (entries,): (HashMap<String, String>,) =
            pipe.hgetall(&nodes).query_async(connection).await?;
        let mut live = Vec::new();
        for (address, json) in entries {
            let (Ok(entry), Ok(parsed)) = (serde_json::from_str::<Entry>(&json), address.parse())
            else {
                continue;
            };
            let age = Duration::from_millis(own.time.abs_diff(entry.time));
            if age < LIFE {
                live.push((Member::new(parsed, entry.capacity), entry.usage));
            } else if age > FORGOTTEN {
                let mut forget = redis::cmd("HDEL");
                (forget.arg(&nodes).arg(address).exec_async(connection)).await?;
            }
        }
        Ok(live)
    }

    fn adopt(&self, before: &Roster, mut members: Vec<Member>) {
        for member in &mut members {
            match before.find(&member.address) {
                Some(known) => member.gone = known.gone.clone(),
                None => tracing::info!("{} has joined the cluster", member.address),
            }
        }
        let roster = Roster::new(members);
        for member in before.members() {
            if roster.find(&member.address).is_none() {
                tracing::info!("{} has left the cluster", member.address);
                member.gone.cancel();
            }
        }
        self.roster.store(roster.into());
    }
}

const BEAT: Duration = Duration::from_secs(1);
/// A node that has sent no heartbeat for this long is considered gone.
const LIFE: Duration = Duration::from_secs(4);
const FORGOTTEN: Duration = Duration::from_secs(60);
