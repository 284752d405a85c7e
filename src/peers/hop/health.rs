//! Tracks whether each other node answers.
//!
//! Invariant: a node that has failed is reported as down until it answers again, although requests
//! try it again after a short pause.

use std::fmt::{self, Display};
use std::time::Duration;

use foldhash::HashMap;
use http::uri::Authority;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::egress::{EVIDENCE_TTL, ProbeSchedule};

/// What is known of the other nodes, and which of them requests should skip for now.
#[derive(Default)]
pub struct PeerBackoff(Mutex<HashMap<Authority, PeerRecord>>);

#[derive(PartialEq)]
pub enum PeerHealth {
    Up,
    Untested,
    Down(String),
}

struct PeerRecord {
    /// The time and cause of the last failure, unless the node has answered since.
    failure: Option<(Instant, String)>,
    last_warning: Option<Instant>,
    probes: ProbeSchedule,
}

impl PeerBackoff {
    /// Whether the node failed so recently that requests should skip it.
    pub fn contains(&self, address: &Authority) -> bool {
        let records = self.0.lock();
        let failure = records.get(address).and_then(|it| it.failure.as_ref());
        failure.is_some_and(|(at, _)| at.elapsed() < BACKOFF)
    }

    pub fn health(&self, address: &Authority) -> PeerHealth {
        let records = self.0.lock();
        (records.get(address)).map_or(PeerHealth::Untested, |it| it.health(Instant::now()))
    }

    pub fn record_success(&self, address: &Authority) {
        self.update(address, |record, now| {
            record.failure = None;
            record.probes.record_success(now);
        });
    }

    pub fn record_failure(&self, address: &Authority, why: impl Display) {
        let is_news = self.update(address, |record, now| {
            record.probes.forget_success();
            let was_down = record.failure.replace((now, why.to_string())).is_some();
            let is_news = !was_down && record.last_warning.is_none_or(|at| now > at + LOG_INTERVAL);
            if is_news {
                record.last_warning = Some(now);
            }
            is_news
        });
        if is_news {
            tracing::warn!("continuing without the node at {address}: {why}");
        }
    }

    /// Returns whether a probe is due. If so, the caller runs it and calls [`Self::finish_probe`].
    pub fn start_probe(&self, address: &Authority, interval: Duration) -> bool {
        self.update(address, |record, now| {
            (record.probes).start(record.failure.is_some(), interval, now)
        })
    }

    pub fn finish_probe(&self, address: &Authority) {
        self.update(address, |record, now| record.probes.finish(now));
    }

    fn update<T>(
        &self,
        address: &Authority,
        change: impl FnOnce(&mut PeerRecord, Instant) -> T,
    ) -> T {
        let (mut records, now) = (self.0.lock(), Instant::now());
        if records.len() > MAX_RECORDS {
            records.retain(|_, record| record.health(now) != PeerHealth::Untested);
        }
        let record = records
            .entry(address.clone())
            .or_insert_with(|| PeerRecord {
                failure: None,
                last_warning: None,
                probes: ProbeSchedule::new(now),
            });
        change(record, now)
    }
}

impl PeerRecord {
    fn health(&self, now: Instant) -> PeerHealth {
        match &self.failure {
            Some((at, why)) if now < *at + EVIDENCE_TTL => PeerHealth::Down(why.clone()),
            _ if self.probes.has_recent_success(now) => PeerHealth::Up,
            _ => PeerHealth::Untested,
        }
    }
}

impl Display for PeerHealth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Up => f.write_str("up"),
            Self::Untested => f.write_str("not tested"),
            Self::Down(why) => write!(f, "down: {why}"),
        }
    }
}

const BACKOFF: Duration = Duration::from_secs(2);
/// A node that keeps failing and recovering is logged only this often.
const LOG_INTERVAL: Duration = Duration::from_secs(60);
/// Past this many, the records of nodes that have left are dropped.
const MAX_RECORDS: usize = 1024;
