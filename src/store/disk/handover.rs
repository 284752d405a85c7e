//! Lets two processes share the cache's folder during an upgrade. All of this blocks.
//!
//! Invariant: only the newest process removes, renames or rewrites a file that it knows. An older
//! one still reads, and creates the files of new slices. It reports each of those, and the newest
//! adopts it, so the budget and the purges cover it.

use std::fs::File;
use std::io;
use std::sync::Arc;

use data_encoding::BASE64;

use super::buckets::Bucket;
use super::format::file_name::{FileName, SliceId};
use super::format::metadata::Metadata;
use super::index::PendingWrite;
use super::tier::{ChangeReporter, Disk, DiskChange};

impl Disk {
    /// From now on, changes go to `report`, which returns false if nobody is listening.
    pub fn hand_over(&self, report: impl Fn(DiskChange) -> bool + Send + Sync + 'static) {
        *self.successor.lock() = Some(Arc::new(report));
    }

    /// Undoes [`Self::hand_over`], and makes the removals that were put off meanwhile.
    pub fn take_back(&self) {
        *self.successor.lock() = None;
        self.index.lock().enqueue_deleted();
    }

    /// Applies a change by the process that this one replaced. `is_current` says that no purge can
    /// have missed it. It is called under the index's lock, so a later purge finds the slice.
    pub fn adopt(&self, change: DiskChange, is_current: impl FnOnce() -> bool) {
        let (DiskChange::Created(name) | DiskChange::Metadata(name, _)) = &change;
        let Some(name) = FileName::parse(name) else {
            return;
        };
        let bucket = Bucket::of(name.slice.version.key);
        if let Err(error) = self.load(bucket) {
            self.read_failed(&error);
        }
        let _lock = self.directory.lock(bucket);
        let (successor, mut index) = (self.successor(), self.index.lock());
        let known = (index.slices.0.get(&name.slice)).map(|entry| entry.name(name.slice));
        let is_created = matches!(change, DiskChange::Created(_));
        let is_adopted = is_current()
            && match (successor, change) {
                (Some(report), change) => report(change),
                (None, DiskChange::Created(_)) => index.restore_if_vacant(name),
                (None, DiskChange::Metadata(_, text)) => {
                    let bytes = BASE64.decode(text.as_bytes()).unwrap_or_default();
                    if let Some((known, metadata)) = known.zip(Metadata::decode(&bytes)) {
                        index.update_metadata(known, bytes.into(), metadata.groups());
                    }
                    true
                }
            };
        drop(index);
        // If the name is known, the file was there when the bucket was loaded.
        if is_created && !is_adopted && known != Some(name) {
            let removed = self.directory.remove(&name);
            removed.unwrap_or_else(|error| self.write_failed(&error));
        }
    }

    pub(super) fn successor(&self) -> Option<ChangeReporter> {
        self.successor.lock().clone()
    }

    /// Tells the successor of a slice that has been written, or of metadata for it to write.
    pub(super) fn report_write(&self, name: &FileName, change: &PendingWrite) -> io::Result<()> {
        let Some(report) = self.successor() else {
            return Ok(());
        };
        if change.body.is_none() {
            let metadata = BASE64.encode(&change.metadata);
            report(DiskChange::Metadata(name.to_string(), metadata));
        } else if !report(DiskChange::Created(name.to_string())) {
            // No purge would ever find it.
            self.directory.remove(name)?;
            return Err(io::Error::other("the process that took over has ended"));
        }
        Ok(())
    }

    /// Opens a slice's file, which the successor may have renamed to count its hits.
    pub(super) fn open_slice(&self, name: &FileName) -> io::Result<File> {
        let mut opened = File::open(self.directory.path(name));
        for _ in 0..MAX_RENAMES {
            let is_missing = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
            if !opened.as_ref().is_err_and(is_missing) || self.successor().is_none() {
                break;
            }
            if let Some(renamed) = self.refresh_names(name.slice)? {
                opened = File::open(self.directory.path(&renamed));
            }
        }
        opened
    }

    /// Updates the names of all files in the slice's bucket, and returns that of the slice.
    fn refresh_names(&self, slice: SliceId) -> io::Result<Option<FileName>> {
        let names = self.directory.list(Bucket::of(slice.version.key))?;
        let mut index = self.index.lock();
        let mut found = None;
        for name in names {
            let entry = index.slices.0.get_mut(&name.slice);
            if let Some(entry) = entry.filter(|entry| entry.info.length == name.info.length) {
                entry.info = name.info;
                entry.requests = entry.requests.max(name.info.requests);
                found = found.or((name.slice == slice).then_some(name));
            }
        }
        Ok(found)
    }
}

/// How often a file may be renamed between being listed and being opened.
const MAX_RENAMES: usize = 3;
