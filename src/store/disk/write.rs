//! Writes, renames and removes files to match the index. All of this blocks.
//!
//! A slice is not synced when it is written: one that a crash leaves incomplete fails its checksum.

use std::fs::{self, File};
use std::io;
use std::sync::Weak;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use super::buckets::Bucket;
use super::format::file;
use super::format::file_name::{BLOCK, FileName, SliceId};
use super::format::metadata::Metadata;
use super::format::read_buffer::ReadBuffer;
use super::index::PendingWrite;
use super::tier::Disk;

/// Loads the index, and then writes for as long as there is a [`Disk`]. Nothing is written before
/// all that is on disk has been counted.
pub fn run(disk: &Weak<Disk>, queue: &Receiver<SliceId>) {
    disk.upgrade().inspect(|disk| disk.detect_file_system());
    for (bucket, disk) in Bucket::all().map_while(|bucket| Some((bucket, disk.upgrade()?))) {
        if let Err(error) = disk.load(bucket) {
            disk.read_failed(&error);
        }
    }
    disk.upgrade().inspect(|disk| disk.urls.load(&disk.index));
    let mut next_sweep = Instant::now();
    loop {
        let queued = queue.recv_timeout(SWEEP_INTERVAL);
        // The disk owns the queue's sender, so this also ends the loop when the queue closes.
        let Some(disk) = disk.upgrade() else { return };
        if let Ok(slice) = queued {
            disk.write_queued(slice);
        }
        if Instant::now() >= next_sweep {
            next_sweep = Instant::now() + SWEEP_INTERVAL;
            disk.sweep();
        }
    }
}

impl Disk {
    fn write_queued(&self, slice: SliceId) {
        if let Err(error) = self.make_room(slice).and_then(|()| self.reconcile(slice)) {
            self.give_up(slice, &error);
        }
        self.written.notify_waiters();
        // A replaced process does not know which versions its successor has.
        if self.successor().is_none() {
            self.urls.compact_if_due(&self.index);
        }
    }

    fn sweep(&self) {
        self.index.lock().allow_renames();
        self.open_files.close_expired(Instant::now());
        ReadBuffer::free_unused();
    }

    /// Keeps the reserve of free space, by evicting the least valuable slices.
    fn make_room(&self, slice: SliceId) -> io::Result<()> {
        let body = self
            .index
            .lock()
            .pending
            .get(&slice)
            .and_then(|change| change.body.clone());
        let Some(size) = body.map(|body| body.len() as u64 + BLOCK) else {
            return Ok(());
        };
        let reserve = *self.min_free.lock();
        let shortfall = self.directory.shortfall(size, reserve);
        // If something else has filled the disk, 2 bytes are evicted for each that would have been
        // written, so that a brief shortage does not empty the cache.
        self.evict_bytes(shortfall.min(2 * size))?;
        match shortfall > 0 && self.directory.shortfall(size, reserve) > 0 {
            true => Err(io::Error::other(
                "it would leave less than `cache.disk_reserve` free",
            )),
            false => Ok(()),
        }
    }

    fn evict_bytes(&self, bytes: u64) -> io::Result<()> {
        let victims = self.index.lock().evict_bytes(bytes);
        victims
            .into_iter()
            .try_for_each(|slice| self.reconcile(slice))
    }

    fn give_up(&self, slice: SliceId, error: &io::Error) {
        self.write_failed(error);
        self.index.lock().discard(slice);
        let _ = self.reconcile(slice);
        if matches!(
            error.kind(),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
        ) {
            let _ = self.evict_bytes(2 << 20);
        }
    }

    /// Removes, writes, rewrites or renames one slice's file, to match the index.
    pub(super) fn reconcile(&self, slice: SliceId) -> io::Result<()> {
        let _lock = self.directory.lock(Bucket::of(slice.version.key));
        let mut index = self.index.lock();
        let Some(entry) = index.slices.0.get_mut(&slice) else {
            return Ok(());
        };
        entry.is_queued = false;
        let (old, is_deleted) = (entry.name(slice), entry.is_deleted);
        let mut new = old;
        new.info.requests = entry.requests;
        let change = index.pending.get(&slice).cloned();
        drop(index);

        if self.successor().is_some() {
            return change.map_or(Ok(()), |change| self.write_for_successor(old, &change));
        }
        if is_deleted {
            let removed = self.directory.remove(&old);
            self.open_files.close(slice);
            self.index.lock().forget(slice);
            return removed;
        }
        if let Some(change) = &change {
            new.info.groups = change.groups;
            new.info.blocks = change.blocks(new.info.length);
            self.write(&old, change)?;
        }
        // A name that cannot be changed, as on a read-only disk, loses only a count.
        let is_renamed =
            new != old && fs::rename(self.directory.path(&old), self.directory.path(&new)).is_ok();
        if !is_renamed && new.info.groups != old.info.groups {
            return Err(io::Error::other("its file cannot be renamed"));
        }
        let name = if is_renamed { new } else { old };
        self.record_written(name, change.as_ref());
        // The handover may have come during the write.
        change.map_or(Ok(()), |change| self.report_write(&name, &change))
    }

    /// Creates a new slice's file, unless the successor has stored the same slice already.
    fn write_for_successor(&self, name: FileName, change: &PendingWrite) -> io::Result<()> {
        if change.body.is_some() && !self.directory.path(&name).exists() {
            self.write(&name, change)
                .inspect_err(|_| drop(self.directory.remove(&name)))?;
        }
        self.record_written(name, Some(change));
        self.report_write(&name, change)
    }

    fn write(&self, name: &FileName, change: &PendingWrite) -> io::Result<()> {
        match &change.body {
            Some(body) => {
                file::write(&self.directory.create(name)?, name, body, &change.metadata)?;
                self.list_url(name, change);
                Ok(())
            }
            None => {
                let (name, metadata) = (*name, change.metadata.clone());
                self.edit_file(&name, move |file| {
                    file::rewrite_metadata(file, &name, &metadata)
                })
            }
        }
    }

    /// Opens an existing file for writing on another thread, so that the caller can give up on a
    /// file that hangs, and release the bucket's lock.
    pub(super) fn edit_file(
        &self,
        name: &FileName,
        edit: impl FnOnce(&File) -> io::Result<()> + Send + 'static,
    ) -> io::Result<()> {
        let path = self.directory.path(name);
        let work = move || edit(&File::options().write(true).open(path)?);
        self.edit_threads.run_blocking(work)?
    }

    fn list_url(&self, name: &FileName, change: &PendingWrite) {
        let version = name.slice.version;
        let is_unlisted = self.index.lock().unlisted.contains(&version);
        if is_unlisted && let Some(metadata) = Metadata::decode(&change.metadata) {
            self.urls.add(&self.index, version, &metadata.url);
        }
    }

    /// Notes what is now on disk. A change that has come meanwhile stays pending.
    fn record_written(&self, name: FileName, written: Option<&PendingWrite>) {
        let mut index = self.index.lock();
        if let Some(entry) = index.slices.0.get_mut(&name.slice) {
            entry.info = name.info;
        }
        let both = index.pending.get(&name.slice).zip(written);
        if both.is_some_and(|(latest, written)| latest.metadata == written.metadata) {
            index.cancel_write(name.slice);
        }
    }
}

const SWEEP_INTERVAL: Duration = Duration::from_secs(1);
