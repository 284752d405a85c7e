//! Purges objects by URL, prefix or group.
//!
//! Invariant: once a purge has returned, nothing that it covers is served without asking the
//! origin. That includes the responses to fetches that had already begun.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use super::disk::Version;
use super::object::Object;
use super::purge_scope::{PurgeMode, PurgeScope};
use super::tiers::Store;
use crate::http_cache::CacheKey;

impl Store {
    /// Returns the number of objects purged. With a disk tier it blocks, and an error means that a
    /// restart could bring some back.
    pub fn purge(&self, scope: PurgeScope, mode: PurgeMode) -> io::Result<usize> {
        let mut purged = Vec::new();
        // This stops the fills, so that the disk gets no new slices.
        self.purge_memory(scope, mode, &mut purged);
        if let Some(disk) = &self.disk {
            let outcome = disk.purge(scope, mode, &mut purged);
            self.purges.fetch_add(1, SeqCst);
            // This removes what was loaded from the disk meanwhile.
            self.purge_memory(scope, mode, &mut purged);
            outcome?;
        }
        purged.sort_unstable();
        purged.dedup();
        Ok(purged.len())
    }

    /// Runs a closure that purges, on a disk thread if there is a disk. Gives up waiting if the
    /// disk hangs, so that a flood of requests which invalidate URLs cannot use up other threads.
    pub async fn run_purge(&self, purge: impl FnOnce() + Send + 'static) {
        let Some(disk) = &self.disk else {
            return purge();
        };
        // No other request may share it: a purge that is under way may have missed something.
        if let Err(timeout) = self
            .disk_purges
            .run(&disk.threads, rand::random(), purge, || ())
            .await
        {
            tracing::warn!("cannot remove an outdated response from the disk: {timeout}");
        }
    }

    pub fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    fn purge_memory(&self, scope: PurgeScope, mode: PurgeMode, purged: &mut Vec<Version>) {
        for object in &self.select(scope) {
            let mut memory_tier = self.memory();
            match mode {
                PurgeMode::Soft => {
                    memory_tier.update_head(object, object.head().invalidated().into())
                }
                PurgeMode::Hard => memory_tier.remove_object(object),
            }
            purged.push(object.version);
        }
    }

    /// Fetches are marked first, so one whose response arrives in between is found in the index.
    fn select(&self, scope: PurgeScope) -> Vec<Arc<Object>> {
        match scope {
            PurgeScope::Key(key) => {
                self.inflight.purge_key(key);
                self.memory().index.variants(key).to_vec()
            }
            PurgeScope::Prefix(prefix) => {
                let matches = |key: &CacheKey| key.as_str().starts_with(prefix);
                self.inflight.purge_where(matches);
                // A fetch that saw no mark holds the lock until its object is indexed.
                let keys = self.memory().index.keys_with_prefix(prefix);
                let variants = keys.iter().filter_map(|key| self.variants(key));
                variants.flat_map(|objects| objects.to_vec()).collect()
            }
            PurgeScope::Group { name, origin } => {
                let matches = |key: &CacheKey| origin.is_none_or(|origin| key.origin() == origin);
                // Which groups a response is in is not known until it arrives.
                self.inflight.purge_where(matches);
                let mut members = self.memory().index.group(name);
                members.retain(|object| matches(&object.key));
                members
            }
        }
    }
}
