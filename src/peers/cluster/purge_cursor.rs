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

use crate::peers::hop::unix_millis;

/// All times here are milliseconds since 1970.
pub struct PurgeCursor {
    /// Responses older than this may have missed a purge that is no longer in the stream.
    missed_before: AtomicU64,
    /// Responses older than this need revalidation until the node has caught up. 0 once it has.
    behind_since: AtomicU64,
    /// When the process was last seen running.
    last_tick: AtomicU64,
    has_caught_up: AtomicBool,
    saved: Mutex<Option<SavedCursor>>,
    path: Option<PathBuf>,
}

/// Identifies an entry of the purge stream.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
pub struct StreamPosition {
    /// Changes when Redis has lost its data.
    pub epoch: u32,
    pub number: u64,
}

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Serialize)]
struct SavedCursor {
    format: u32,
    place: StreamPosition,
    missed: u64,
}

impl PurgeCursor {
    /// Loads the saved position. If it is unreadable, all stored responses get revalidated. Blocks.
    pub fn load(state_dir: Option<&Path>, now: SystemTime) -> Self {
        let path = state_dir.map(|folder| folder.join(FILE));
        let bytes = path.as_ref().and_then(|path| std::fs::read(path).ok());
        let saved: Option<SavedCursor> =
            bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok());
        let saved = saved.filter(|saved| saved.format == FORMAT);
        Self {
            missed_before: saved.map_or(0, |saved| saved.missed).into(),
            behind_since: unix_millis(now).into(),
            last_tick: unix_millis(now).into(),
            has_caught_up: AtomicBool::new(false),
            saved: Mutex::new(saved),
            path,
        }
    }

    pub fn may_have_missed_purge(&self, received: SystemTime, now: SystemTime) -> bool {
        let limit = self
            .missed_before
            .load(SeqCst)
            .max(self.behind_since.load(SeqCst));
        self.was_suspended(now) || unix_millis(received) < limit
    }

    fn was_suspended(&self, now: SystemTime) -> bool {
        unix_millis(now) > self.last_tick.load(SeqCst) + MAX_PAUSE_MILLISECONDS
    }

    /// Notices when the process, or its machine, has been suspended.
    pub async fn watch_for_suspension(&self) {
        loop {
            let now = SystemTime::now();
            if self.was_suspended(now) {
                self.behind_since.store(unix_millis(now), SeqCst);
            }
            self.last_tick.store(unix_millis(now), SeqCst);
            tokio::time::sleep(TICK_INTERVAL).await;
        }
    }

    /// Call after connecting to Redis. A node that has never caught up is already marked as behind.
    pub fn mark_behind(&self, now: SystemTime) {
        if self.has_caught_up.load(SeqCst) {
            self.behind_since.store(unix_millis(now), SeqCst);
        }
    }

    /// The position from which to continue reading, given the current end of the stream.
    pub fn resume(&self, end: StreamPosition, now: SystemTime) -> StreamPosition {
        match self.saved.lock().map(|saved| saved.place) {
            Some(place) if place.epoch == end.epoch && place.number <= end.number => place,
            // The stream was reset, but this node had followed the old one: read from the start.
            _ if self.has_caught_up.load(SeqCst) => StreamPosition { number: 0, ..end },
            _ => {
                let start = self.behind_since.load(SeqCst).min(unix_millis(now));
                self.missed_before.fetch_max(start, SeqCst);
                end
            }
        }
    }

    pub fn has_caught_up(&self) -> bool {
        self.has_caught_up.load(SeqCst)
    }

    /// Records that the stream had no unread entries at `checked_at`.
    pub fn mark_caught_up(&self, checked_at: SystemTime) {
        let is_over = |since| (since <= unix_millis(checked_at)).then_some(0);
        let _ = self.behind_since.fetch_update(SeqCst, SeqCst, is_over);
        if !self.has_caught_up.swap(true, SeqCst) {
            tracing::info!("up to date with the cluster's purges");
        }
    }

    /// While Redis is down no node can send purges, so a node that had caught up keeps serving.
    pub fn mark_disconnected(&self) {
        if self.has_caught_up.load(SeqCst) {
            self.behind_since.store(0, SeqCst);
        }
    }

    pub fn mark_purges_missed(&self, now: SystemTime) {
        tracing::warn!("some purges were missed, so stored responses are revalidated before use");
        self.missed_before.store(unix_millis(now), SeqCst);
    }

    /// Records and saves that the purges up to `place` have been applied.
    pub async fn advance_to(&self, place: StreamPosition) {
        let saved = SavedCursor {
            format: FORMAT,
            place,
            missed: self.missed_before.load(SeqCst),
        };
        let has_changed = self.saved.lock().replace(saved) != Some(saved);
        if let Some(path) = self.path.as_ref().filter(|_| has_changed) {
            let json = serde_json::to_vec(&saved).expect("all map keys are strings");
            let temp_path = path.with_extension("draft");
            // If this fails, the older file makes a restart repeat some purges.
            if tokio::fs::write(&temp_path, json).await.is_ok() {
                let _ = tokio::fs::rename(temp_path, path).await;
            }
        }
    }
}

const FILE: &str = "cluster.json";
const FORMAT: u32 = 1;
const TICK_INTERVAL: Duration = Duration::from_millis(250);
const MAX_PAUSE_MILLISECONDS: u64 = 3_000;

#[cfg(test)]
mod tests {
    use super::*;

    fn at(milliseconds: u64) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds)
    }

    fn from_format_1() -> PurgeCursor {
        let folder = tempfile::tempdir().unwrap();
        let fixture = r#"{"format":1,"place":{"epoch":7,"number":40},"missed":1000}"#;
        std::fs::write(folder.path().join(FILE), fixture).unwrap();
        PurgeCursor::load(Some(folder.path()), at(9_000))
    }

    #[test]
    fn a_restart_revalidates_stored_responses_until_it_has_caught_up() {
        let (cursor, epoch) = (from_format_1(), 7);
        assert!(
            cursor.may_have_missed_purge(at(8_000), at(9_100))
                && !cursor.may_have_missed_purge(at(9_050), at(9_100))
        );
        cursor.mark_disconnected();
        assert!(cursor.may_have_missed_purge(at(8_000), at(9_100)));

        let resumed = cursor.resume(StreamPosition { epoch, number: 50 }, at(9_100));
        assert_eq!(resumed, StreamPosition { epoch, number: 40 });
        cursor.mark_caught_up(at(9_200));
        assert!(
            !cursor.may_have_missed_purge(at(8_000), at(9_300))
                && cursor.may_have_missed_purge(at(999), at(9_300))
        );
        assert!(
            cursor.may_have_missed_purge(at(8_000), at(60_000)),
            "it was suspended"
        );
    }

    #[test]
    fn a_stream_lost_while_the_node_was_down_forces_revalidation_of_older_responses() {
        let (cursor, epoch) = (from_format_1(), 8);
        let end = StreamPosition { epoch, number: 50 };
        assert_eq!(cursor.resume(end, at(9_100)), end);
        cursor.mark_caught_up(at(9_200));
        assert!(
            cursor.may_have_missed_purge(at(8_000), at(9_300))
                && !cursor.may_have_missed_purge(at(9_050), at(9_300))
        );
    }
}
