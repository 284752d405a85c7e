//! Takes objects out of service, by URL, prefix or group.
//!
//! Invariant: once a purge has returned, nothing that it covers is served again unasked: neither
//! what was held, nor what a fetch that had already begun goes on to bring.

use std::io;
use std::sync::Arc;

use super::disk::Version;
use super::object::Object;
use super::selection::{Selection, Severity};
use super::tiers::Store;
use crate::rules::Key;

impl Store {
    /// Returns the number of objects purged. With a disk tier it blocks, and an error means that
    /// a restart could bring some back. A prefix takes time in step with the whole store.
    pub fn purge(&self, selection: Selection, severity: Severity) -> io::Result<usize> {
        let mut purged = Vec::new();
        // This stops the fills, so that the disk gets no new slices.
        self.purge_memory(selection, severity, &mut purged);
        if let Some(disk) = &self.disk {
            let outcome = disk.purge(selection, severity, &mut purged);
            // And this takes what was read from the disk meanwhile.
            self.purge_memory(selection, severity, &mut purged);
            outcome?;
        }
        purged.sort_unstable();
        purged.dedup();
        Ok(purged.len())
    }

    pub fn has_disk(&self) -> bool {
        self.disk.is_some()
    }

    fn purge_memory(&self, selection: Selection, severity: Severity, purged: &mut Vec<Version>) {
        for object in &self.select(selection) {
            let mut inventory = self.inventory();
            match severity {
                Severity::Soft => {
                    inventory.rewrite_head(object, object.head().invalidated().into())
                }
                Severity::Hard => inventory.retire(object),
            }
            purged.push(object.version);
        }
    }

    /// Flights are marked first: one that lands in between is then found in the index.
    fn select(&self, selection: Selection) -> Vec<Arc<Object>> {
        match selection {
            Selection::Key(key) => {
                self.flights.purge_key(key);
                self.inventory().index.variants(key).to_vec()
            }
            Selection::Prefix(prefix) => {
                let matches = |key: &Key| key.as_str().starts_with(prefix);
                self.flights.purge_where(matches);
                // A flight that saw no mark holds the lock until its object is listed.
                drop(self.inventory());
                let entries = self.by_key.iter().filter(|(key, _)| matches(key));
                entries.flat_map(|(_, objects)| objects.to_vec()).collect()
            }
            Selection::Group { name, origin } => {
                let matches = |key: &Key| origin.is_none_or(|origin| key.origin() == origin);
                // Which groups a response is in is not known until it arrives.
                self.flights.purge_where(matches);
                let mut members = self.inventory().index.group(name);
                members.retain(|object| matches(&object.key));
                members
            }
        }
    }
}
