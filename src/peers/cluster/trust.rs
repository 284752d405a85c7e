//! Tracks this node's position in the purge stream, and so which stored responses may have missed a
//! purge.
//!
//! Such a response is revalidated with its origin before it is served. So a node that was
//! disconnected serves nothing that was purged, and no request waits for it to catch up.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use crate::peers::hop::milliseconds;

/// All times here are milliseconds since 1970.
pub struct Trust {
    /// Responses older than this may have missed a purge that is no longer in the stream.
    missed: AtomicU64,
    /// Responses older than this need revalidation until the node has caught up. 0 once it has.
    behind_since: AtomicU64,
    /// When the process was last seen running.
    pulse: AtomicU64,
    has_followed: AtomicBool,
    saved: Mutex<Option<Saved>>,
    path: Option<PathBuf>,
}

/// Identifies an entry of the purge stream.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct Place {
    /// Changes when Redis has lost its data.
    pub epoch: u32,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
struct Saved {
    format: u32,
    place: Place,
    missed: u64,
}

impl Trust {
    /// Loads the saved position. If it is unreadable, all stored responses get revalidated. Blocks.
    pub fn load(state_dir: Option<&Path>, now: SystemTime) -> Self {
        let path = state_dir.map(|folder| folder.join(FILE));
        let bytes = path.as_ref().and_then(|path| std::fs::read(path).ok());
        let saved: Option<Saved> = bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let saved = saved.filter(|saved| saved.format == FORMAT);
        Self {
            missed: saved.map_or(0, |saved| saved.missed).into(),
            behind_since: milliseconds(now).into(),
            pulse: milliseconds(now).into(),
            has_followed: AtomicBool::new(false),
            saved: Mutex::new(saved),
            path,
        }
    }

    pub fn doubts(&self, received: SystemTime, now: SystemTime) -> bool {
        let limit = self.missed.load(SeqCst).max(self.behind_since.load(SeqCst));
        self.has_slept(now) || milliseconds(received) < limit
    }

    fn has_slept(&self, now: SystemTime) -> bool {
        milliseconds(now) > self.pulse.load(SeqCst) + LONGEST_PAUSE_MILLISECONDS
    }

    /// Notices when the process, or its machine, has been suspended.
    pub async fn keep_watch(&self) {
        loop {
            let now = SystemTime::now();
            if self.has_slept(now) {
                self.behind_since.store(milliseconds(now), SeqCst);
            }
            self.pulse.store(milliseconds(now), SeqCst);
            tokio::time::sleep(PULSE).await;
        }
    }

    /// Call after connecting to Redis. A node that has never caught up is already marked as behind.
    pub fn fall_behind(&self, now: SystemTime) {
        if self.has_followed.load(SeqCst) {
            self.behind_since.store(milliseconds(now), SeqCst);
        }
    }

    /// The position from which to continue reading, given the current end of the stream.
    pub fn resume(&self, end: Place, now: SystemTime) -> Place {
        match self.saved.lock().map(|saved| saved.place) {
            Some(place) if place.epoch == end.epoch && place.number <= end.number => place,
            // The stream was reset, but this node had followed the old one: read from the start.
            _ if self.has_followed.load(SeqCst) => Place { number: 0, ..end },
            _ => {
                let start = self.behind_since.load(SeqCst).min(milliseconds(now));
                self.missed.fetch_max(start, SeqCst);
                end
            }
        }
    }

    /// Records that the stream had no unread entries at `checked_at`.
    pub fn caught_up(&self, asked: SystemTime) {
        if !self.has_followed.swap(true, SeqCst) {
            tracing::info!("up to date with the cluster's purges");
        }
        let is_over = |since| (since <= milliseconds(asked)).then_some(0);
        let _ = self.behind_since.fetch_update(SeqCst, SeqCst, is_over);
    }

    /// While Redis is down no node can send purges, so a node that had caught up keeps serving.
    pub fn lose_touch(&self) {
        if self.has_followed.load(SeqCst) {
            self.behind_since.store(0, SeqCst);
        }
    }

    pub fn doubt_all(&self, now: SystemTime) {
        tracing::warn!("some purges were missed, so stored responses are revalidated before use");
        self.missed.store(milliseconds(now), SeqCst);
    }

    /// Records and saves that the purges up to `place` have been applied.
    pub async fn reach(&self, place: Place) {
        let saved = Saved {
            format: FORMAT,
            place,
            missed: self.missed.load(SeqCst),
        };
        let is_news = self.saved.lock().replace(saved) != Some(saved);
        if let Some(path) = self.path.as_ref().filter(|_| is_news) {
            let json = serde_json::to_vec(&saved).expect("all map keys are strings");
            let draft = path.with_extension("draft");
            // If this fails, the older file makes a restart repeat some purges.
            if tokio::fs::write(&draft, json).await.is_ok() {
                let _ = tokio::fs::rename(draft, path).await;
            }
        }
    }
}

const FILE: &str = "cluster.json";
const FORMAT: u32 = 1;
const PULSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE_MILLISECONDS: u64 = 3_000;

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds)
    }

    fn from_format_1() -> Trust {
        let folder = tempfile::tempdir().unwrap();
        let fixture = r#"{"format":1,"place":{"epoch":7,"number":40},"missed":1000}"#;
        std::fs::write(folder.path().join(FILE), fixture).unwrap();
        Trust::load(Some(folder.path()), at(9_000))
    }

    #[test]
    fn a_restart_doubts_what_is_held_until_it_has_caught_up() {
        let (trust, epoch) = (from_format_1(), 7);
        assert!(trust.doubts(at(8_000), at(9_100)) && !trust.doubts(at(9_050), at(9_100)));
        trust.lose_touch();
        assert!(trust.doubts(at(8_000), at(9_100)));

        let resumed = trust.resume(Place { epoch, number: 50 }, at(9_100));
        assert_eq!(resumed, Place { epoch, number: 40 });
        trust.caught_up(at(9_200));
        assert!(!trust.doubts(at(8_000), at(9_300)) && trust.doubts(at(999), at(9_300)));
        assert!(trust.doubts(at(8_000), at(60_000)), "it was suspended");
    }

    #[test]
    fn a_stream_that_was_lost_while_the_node_was_down_leaves_lasting_doubt() {
        let (trust, epoch) = (from_format_1(), 8);
        let end = Place { epoch, number: 50 };
        assert_eq!(trust.resume(end, at(9_100)), end);
        trust.caught_up(at(9_200));
        assert!(trust.doubts(at(8_000), at(9_300)) && !trust.doubts(at(9_050), at(9_300)));
    }
}
