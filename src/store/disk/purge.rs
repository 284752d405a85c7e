//! Purges the disk tier. All of this blocks.
//!
//! Invariant: once a purge has returned without an error, no crash brings back what it covered.

use std::collections::BTreeSet;
use std::fs::File;
use std::{io, iter};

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
        let mut outcome = Ok(());
        let buckets = || Bucket::all().filter(|&it| key.is_none_or(|key| Bucket::of(key) == it));
        for bucket in buckets() {
            outcome = outcome.and(self.load(bucket));
        }
        let by_prefix = match scope {
            PurgeScope::Prefix(prefix) => self.urls.candidates(&self.index, without_query(prefix)),
            _ => BTreeSet::new(),
        };
        let mut by_prefix = by_prefix.into_iter().peekable();
        for bucket in buckets() {
            let versions: Vec<_> = match scope {
                PurgeScope::Prefix(_) => {
                    iter::from_fn(|| by_prefix.next_if(|it| Bucket::of(it.key) == bucket)).collect()
                }
                PurgeScope::Key(_) => {
                    let index = self.index.lock();
                    let keys = key
                        .into_iter()
                        .flat_map(|key| index.slices.versions(key..=key));
                    keys.map(|(version, _)| version).collect()
                }
                PurgeScope::Group { name, .. } => self.possible_members(bucket, name),
            };
            let mut has_changed = false;
            for version in versions {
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

    /// The bucket's versions that the names of their files do not rule out of the group.
    fn possible_members(&self, bucket: Bucket, group: &str) -> Vec<Version> {
        let versions: Vec<_> = self.index.lock().slices.versions(bucket.keys()).collect();
        let members = versions.into_iter().filter(|(version, info)| {
            info.groups.may_include(Groups::of([group])) || self.is_changing(*version)
        });
        members.map(|(version, _)| version).collect()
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
                    self.urls.add(&self.index, version, &metadata.url);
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
                self.edit_file(&name, File::sync_data)?;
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
    url.starts_with(without_query(prefix))
}

fn without_query(prefix: &str) -> &str {
    prefix.split_inclusive('?').next().unwrap_or_default()
}
