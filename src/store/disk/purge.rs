//! Purges the disk tier. All of this blocks.
//!
//! Invariant: once a purge has returned without an error, no crash brings back what it covered.

use std::fs::File;
use std::io;

use super::buckets::Bucket;
use super::format::file_name::{Groups, Version};
use super::format::metadata::Metadata;
use super::tier::Disk;
use crate::store::policy_items::KeyHash;
use crate::store::purge_scope::{PurgeMode, PurgeScope};

impl Disk {
    /// Adds the versions that it purges to `purged`. Goes on past errors, and returns the first.
    pub fn purge(
        &self,
        scope: PurgeScope,
        mode: PurgeMode,
        purged: &mut Vec<Version>,
    ) -> io::Result<()> {
        let key = match scope {
            PurgeScope::Key(key) => Some(KeyHash::of(key)),
            _ => None,
        };
        let ruled_out = match scope {
            PurgeScope::Prefix(prefix) => self.urls.select(|url| !may_start_with(url, prefix)),
            _ => Default::default(),
        };
        let mut outcome = Ok(());
        for bucket in
            Bucket::all().filter(|&bucket| key.is_none_or(|key| Bucket::of(key) == bucket))
        {
            outcome = outcome.and(self.load(bucket));
            let keys = key.map_or(bucket.keys(), |key| key..=key);
            let versions: Vec<_> = self.index.lock().slices.versions(keys).collect();
            let mut has_changed = false;
            for (version, info) in versions
                .into_iter()
                .filter(|(it, _)| !ruled_out.contains(it))
            {
                if let PurgeScope::Group { name, .. } = scope
                    && !info.groups.may_include(Groups::of([name]))
                    && !self.is_changing(version)
                {
                    continue;
                }
                let changed = self.purge_version(version, scope, mode, purged);
                has_changed |= !matches!(changed, Ok(false));
                outcome = outcome.and(changed.map(drop));
            }
            if has_changed {
                outcome = outcome.and(self.directory.sync(bucket));
            }
        }
        outcome
    }

    fn is_changing(&self, version: Version) -> bool {
        let index = self.index.lock();
        let first = index.slices.of_version(version).next();
        first.is_none_or(|name| index.pending.contains_key(&name.slice))
    }

    /// Says whether any file was changed.
    fn purge_version(
        &self,
        version: Version,
        scope: PurgeScope,
        mode: PurgeMode,
        purged: &mut Vec<Version>,
    ) -> io::Result<bool> {
        // A version without metadata is about to be deleted, and a crash must not stop that.
        if let Some(metadata) = self.metadata(version)? {
            if !covers(scope, &metadata) {
                if let PurgeScope::Prefix(_) = scope {
                    // An earlier release stored it, or its line was lost.
                    let _ = self.urls.add(version, &metadata.url);
                }
                return Ok(false);
            }
            if !self.index.lock().hidden.contains(&version) {
                purged.push(version);
                if mode == PurgeMode::Soft && self.invalidate(version, metadata).is_ok() {
                    return Ok(true);
                }
            }
        }
        let files = {
            let mut index = self.index.lock();
            index.discard_version(version);
            index.slices.files_of(version)
        };
        let removals: Vec<_> = files
            .into_iter()
            .map(|slice| self.reconcile(slice))
            .collect();
        removals
            .into_iter()
            .collect::<io::Result<()>>()
            .map(|()| true)
    }

    /// Every slice is rewritten, since any of them may come to be the first.
    fn invalidate(&self, version: Version, mut metadata: Metadata) -> io::Result<()> {
        metadata.head = metadata.head.invalidated().into();
        let (encoded, groups) = (metadata.encode(), metadata.groups());
        let files = self.index.lock().slices.files_of(version);
        for slice in files {
            let name = || {
                self.index
                    .lock()
                    .slices
                    .0
                    .get(&slice)
                    .map(|entry| entry.name(slice))
            };
            if let Some(name) = name() {
                self.index
                    .lock()
                    .update_metadata(name, encoded.clone(), groups);
            }
            self.reconcile(slice)?;
            let _lock = self.directory.lock(Bucket::of(version.key));
            if let Some(name) = name() {
                File::open(self.directory.path(&name))?.sync_data()?;
            }
        }
        Ok(())
    }
}

fn covers(scope: PurgeScope, metadata: &Metadata) -> bool {
    match scope {
        PurgeScope::Key(key) => metadata.is_of(key),
        PurgeScope::Prefix(prefix) => may_start_with(&metadata.url, prefix),
        PurgeScope::Group { name, origin } => {
            metadata.head.groups().iter().any(|group| **group == *name)
                && origin.is_none_or(|origin| may_start_with(&metadata.url, &format!("{origin}/")))
        }
    }
}

/// Whether a key whose stored form is `url` could start with `prefix`. Queries are not stored.
fn may_start_with(url: &str, prefix: &str) -> bool {
    url.starts_with(prefix) || (url.ends_with('?') && prefix.starts_with(url))
}
