//! Sends this node's heartbeat to Redis each second, and reads the list of live nodes.
//!
//! Invariant: a registration's age is measured only by the Redis clock. While Redis is unreachable,
//! the member list does not change.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use redis::RedisResult;
use serde::{Deserialize, Serialize};
use tokio::time::MissedTickBehavior;

use super::database::RedisConnection;
use super::usage_sync::UsageSync;
use super::{Cluster, Member, MemberList};
use crate::accounting::Accounting;
use crate::billing::NodeUsage;

/// A value in the Redis hash `nodes`, keyed by the node's address.
#[derive(Deserialize, Serialize)]
struct NodeRegistration {
    /// Milliseconds on the Redis clock.
    time: u64,
    capacity: u64,
    usage: NodeUsage,
    /// The node is finishing its requests. It owns no objects, but its usage still counts.
    #[serde(default)]
    is_leaving: bool,
}

impl Cluster {
    pub(super) async fn stay_registered(&self, accounting: &Accounting) {
        loop {
            let Err(error) = self.register(accounting).await;
            self.database.mark_down_and_wait(error).await;
        }
    }

    /// Completes once this node knows the other nodes and their purges.
    pub async fn joined(&self) {
        while !(self.has_member_list.load(Relaxed) && self.purge_cursor.has_caught_up()) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }

    /// From the next heartbeat on, the other nodes send this one no requests.
    pub fn start_leaving(&self) {
        self.is_leaving.store(true, Relaxed);
    }

    /// Sends this node's pending purges and final usage. Its last heartbeat then expires.
    pub async fn leave(&self, accounting: &Accounting) {
        self.start_leaving();
        let deregister = async {
            let mut connection = self.database.connect().await?;
            let usage = accounting.node_usage();
            self.heartbeat(&mut connection, &usage).await?;
            self.send_purges(&mut connection).await?;
            let mut usage_sync = UsageSync::new(&self.database, accounting);
            usage_sync.publish(&mut connection, usage).await
        };
        let _ = tokio::time::timeout(HEARTBEAT_INTERVAL, deregister).await;
    }

    async fn register(&self, accounting: &Accounting) -> RedisResult<Infallible> {
        let mut connection = self.database.connect().await?;
        let mut usage_sync = UsageSync::new(&self.database, accounting);
        let (connected, mut is_first) = (Instant::now(), true);
        let mut heartbeats = tokio::time::interval(HEARTBEAT_INTERVAL);
        heartbeats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            heartbeats.tick().await;
            let (usage, before) = (accounting.node_usage(), self.member_list());
            let live = self.heartbeat(&mut connection, &usage).await?;
            let mut members = Vec::new();
            for (member, node) in &live {
                let is_known = node.is_leaving || before.find(&member.address).is_some();
                accounting.merge_node_usage(&node.usage, !is_first && is_known);
                if !node.is_leaving || member.address == self.address {
                    members.push(member.clone());
                }
            }
            // After a restart, Redis is empty until the other nodes have reconnected.
            if connected.elapsed() < MEMBER_TIMEOUT {
                let is_listed =
                    |old: &&Member| live.iter().any(|(it, _)| it.address == old.address);
                let unlisted = before.members().iter().filter(|old| !is_listed(old));
                members.extend(unlisted.cloned());
            }
            self.update_members(&before, members);
            self.has_member_list.store(true, Relaxed);
            usage_sync.publish(&mut connection, usage).await?;
            usage_sync.collect(&mut connection).await?;
            self.database.mark_up();
            is_first = false;
        }
    }

    /// Renews this node's registration, and returns the live nodes with theirs.
    async fn heartbeat(
        &self,
        connection: &mut RedisConnection,
        usage: &NodeUsage,
    ) -> RedisResult<Vec<(Member, NodeRegistration)>> {
        let (seconds, micros): (u64, u64) = redis::cmd("TIME").query_async(connection).await?;
        let (nodes, space) = (self.database.key("nodes"), self.store.usage());
        let own = NodeRegistration {
            time: seconds * 1000 + micros / 1000,
            capacity: (space.disk.map_or(0, |disk| disk.capacity)).max(space.capacity),
            usage: usage.without_samples(),
            is_leaving: self.is_leaving.load(Relaxed),
        };
        let json = serde_json::to_string(&own).expect("all map keys are strings");
        let mut pipe = redis::pipe();
        pipe.hset(&nodes, self.address.as_str(), json).ignore();
        let (entries,): (HashMap<String, String>,) =
            pipe.hgetall(&nodes).query_async(connection).await?;
        let mut live = Vec::new();
        for (address, json) in entries {
            let (Ok(entry), Ok(parsed)) = (
                serde_json::from_str::<NodeRegistration>(&json),
                address.parse(),
            ) else {
                continue;
            };
            let age = Duration::from_millis(own.time.abs_diff(entry.time));
            if age < MEMBER_TIMEOUT {
                live.push((Member::new(parsed, entry.capacity), entry));
            } else if age > DELETE_AFTER {
                let mut forget = redis::cmd("HDEL");
                (forget.arg(&nodes).arg(address).exec_async(connection)).await?;
            }
        }
        Ok(live)
    }

    fn update_members(&self, before: &MemberList, mut members: Vec<Member>) {
        for member in &mut members {
            match before.find(&member.address) {
                Some(known) => member.gone = known.gone.clone(),
                None => tracing::info!("{} has joined the cluster", member.address),
            }
        }
        let member_list = MemberList::new(members);
        for member in before.members() {
            if member_list.find(&member.address).is_none() {
                tracing::info!("{} has left the cluster", member.address);
                member.gone.cancel();
            }
        }
        self.member_list.store(member_list.into());
    }
}

const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(1);
/// A node that has sent no heartbeat for this long is considered gone.
const MEMBER_TIMEOUT: Duration = Duration::from_secs(4);
const DELETE_AFTER: Duration = Duration::from_secs(60);
