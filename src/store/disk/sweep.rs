//! Purges the disk tier. All of this blocks.
//!
//! Invariant: once a purge has returned without an error, no crash brings back what it covered.

use std::fs::File;
use std::io;

use super::description::Description;
use super::folder::Bucket;
use super::name::{Groups, Version};
use super::tier::Disk;
use crate::store::items::KeyHash;
use crate::store::selection::{Selection, Severity};

impl Disk {
    /// Adds the versions that it purges to `purged`. It goes on past an error, and gives the first.
    pub fn purge(
        &self,
        selection: Selection,
        severity: Severity,
        purged: &mut Vec<Version>,
    ) -> io::Result<()> {
        let key = match selection {
            Selection::Key(key) => Some(KeyHash::of(key)),
            _ => None,
        };
        let mut outcome = Ok(());
        for bucket in
            Bucket::all().filter(|&bucket| key.is_none_or(|key| Bucket::of(key) == bucket))
        {
            outcome = outcome.and(self.load(bucket));
            let keys = key.map_or(bucket.keys(), |key| key..=key);
            let versions: Vec<_> = self.catalog.lock().slots.versions(keys).collect();
            let mut has_changed = false;
            for (version, label) in versions {
                if let Selection::Group { name, .. } = selection
                    && !label.groups.may_include(Groups::of([name]))
                    && !self.is_changing(version)
                {
                    continue;
                }
                let changed = self.purge_version(version, selection, severity, purged);
                has_changed |= !matches!(changed, Ok(false));
                outcome = outcome.and(changed.map(drop));
            }
            if has_changed {
                outcome = outcome.and(self.folder.sync(bucket));
            }
        }
        outcome
    }

    fn is_changing(&self, version: Version) -> bool {
        let catalog = self.catalog.lock();
        let first = catalog.slots.of_version(version).next();
        first.is_none_or(|name| catalog.pending.contains_key(&name.place))
    }

    /// Says whether any file was changed.
    fn purge_version(
        &self,
        version: Version,
        selection: Selection,
        severity: Severity,
        purged: &mut Vec<Version>,
    ) -> io::Result<bool> {
        // One that has no description is on its way out, and a crash must not stop that.
        if let Some(description) = self.description(version)? {
            if !covers(selection, &description) {
                return Ok(false);
            }
            if !self.catalog.lock().hidden.contains(&version) {
                purged.push(version);
                if severity == Severity::Soft && self.invalidate(version, description).is_ok() {
                    return Ok(true);
                }
            }
        }
        let files = {
            let mut catalog = self.catalog.lock();
            catalog.discard_version(version);
            catalog.slots.files_of(version)
        };
        let removals: Vec<_> = files
            .into_iter()
            .map(|place| self.reconcile(place))
            .collect();
        removals
            .into_iter()
            .collect::<io::Result<()>>()
            .map(|()| true)
    }

    /// Every slice is rewritten, since any of them may come to be the first.
    fn invalidate(&self, version: Version, mut description: Description) -> io::Result<()> {
        description.head = description.head.invalidated().into();
        let (encoded, groups) = (description.encode(), description.groups());
        let files = self.catalog.lock().slots.files_of(version);
        for place in files {
            let name = || {
                self.catalog
                    .lock()
                    .slots
                    .0
                    .get(&place)
                    .map(|slot| slot.name(place))
            };
            if let Some(name) = name() {
                self.catalog.lock().describe(name, encoded.clone(), groups);
            }
            self.reconcile(place)?;
            let _lock = self.folder.lock(Bucket::of(version.key));
            if let Some(name) = name() {
                File::open(self.folder.path(&name))?.sync_data()?;
            }
        }
        Ok(())
    }
}

fn covers(selection: Selection, description: &Description) -> bool {
    match selection {
        Selection::Key(key) => description.is_of(key),
        Selection::Prefix(prefix) => description.may_start_with(prefix),
        Selection::Group { name, origin } => {
            description
                .head
                .groups()
                .iter()
                .any(|group| **group == *name)
                && origin.is_none_or(|origin| description.may_start_with(&format!("{origin}/")))
        }
    }
}
