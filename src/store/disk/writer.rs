//! Brings the files into line with the catalog. All of this blocks.
//!
//! A slice is not synced when it is written: one that a crash tears fails its checksum.

use std::fs::{self, File};
use std::io;
use std::sync::Weak;
use std::sync::mpsc::Receiver;

use super::catalog::Change;
use super::file;
use super::folder::Bucket;
use super::name::{BLOCK, Name, Place};
use super::tier::Disk;

/// Loads the index, and then writes for as long as there is a [`Disk`]. Nothing is written before
/// all that is on disk has been counted.
pub fn run(disk: &Weak<Disk>, queue: &Receiver<Place>) {
    for (bucket, disk) in Bucket::all().map_while(|bucket| Some((bucket, disk.upgrade()?))) {
        if let Err(error) = disk.load(bucket) {
            disk.read_failed(&error);
        }
    }
    while let Ok(place) = queue.recv()
        && let Some(disk) = disk.upgrade()
    {
        if let Err(error) = disk.make_room(place).and_then(|()| disk.reconcile(place)) {
            disk.give_up(place, &error);
        }
        disk.written.notify_waiters();
    }
}

impl Disk {
    /// Keeps the reserve of free space, at the cost of the least worthy slices.
    fn make_room(&self, place: Place) -> io::Result<()> {
        let body = self
            .catalog
            .lock()
            .pending
            .get(&place)
            .and_then(|change| change.body.clone());
        let Some(size) = body.map(|body| body.len() as u64 + BLOCK) else {
            return Ok(());
        };
        let reserve = *self.reserve.lock();
        let shortfall = self.folder.shortfall(size, reserve);
        // If something else has filled the disk, ground is given at twice the rate of writing,
        // so that a passing shortage does not empty the cache.
        self.shed(shortfall.min(2 * size))?;
        match shortfall > 0 && self.folder.shortfall(size, reserve) > 0 {
            true => Err(io::Error::other(
                "it would leave less than `cache.disk_reserve` free",
            )),
            false => Ok(()),
        }
    }

    fn shed(&self, bytes: u64) -> io::Result<()> {
        let victims = self.catalog.lock().shed(bytes);
        victims
            .into_iter()
            .try_for_each(|place| self.reconcile(place))
    }

    fn give_up(&self, place: Place, error: &io::Error) {
        self.write_failed(error);
        self.catalog.lock().discard(place);
        let _ = self.reconcile(place);
        if matches!(
            error.kind(),
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
        ) {
            let _ = self.shed(2 << 20);
        }
    }

    /// Removes, writes, rewrites or renames one slice's file, as the catalog now has it.
    pub(super) fn reconcile(&self, place: Place) -> io::Result<()> {
        let _lock = self.folder.lock(Bucket::of(place.version.key));
        let mut catalog = self.catalog.lock();
        let Some(slot) = catalog.slots.0.get_mut(&place) else {
            return Ok(());
        };
        slot.is_queued = false;
        let (old, is_doomed) = (slot.name(place), slot.is_doomed);
        let mut new = old;
        new.label.requests = slot.requests;
        let change = catalog.pending.get(&place).cloned();
        drop(catalog);

        if is_doomed {
            let removed = self.folder.remove(&old);
            self.catalog.lock().slots.0.remove(&place);
            return removed;
        }
        if let Some(change) = &change {
            new.label.groups = change.groups;
            new.label.blocks = change.blocks(new.label.length);
            self.write(&old, change)?;
        }
        // A name that cannot be changed, as on a read-only disk, loses only a count.
        let is_renamed =
            new != old && fs::rename(self.folder.path(&old), self.folder.path(&new)).is_ok();
        if !is_renamed && new.label.groups != old.label.groups {
            return Err(io::Error::other("its file cannot be renamed"));
        }
        self.settle(if is_renamed { new } else { old }, change.as_ref());
        Ok(())
    }

    fn write(&self, name: &Name, change: &Change) -> io::Result<()> {
        match &change.body {
            Some(body) => file::write(&self.folder.create(name)?, name, body, &change.description),
            None => {
                let file = File::options().write(true).open(self.folder.path(name))?;
                file::rewrite_description(&file, name, &change.description)
            }
        }
    }

    /// Notes what is now on disk. A change that has come meanwhile stays pending.
    fn settle(&self, name: Name, written: Option<&Change>) {
        let mut catalog = self.catalog.lock();
        if let Some(slot) = catalog.slots.0.get_mut(&name.place) {
            slot.label = name.label;
        }
        let both = catalog.pending.get(&name.place).zip(written);
        if both.is_some_and(|(latest, written)| latest.description == written.description) {
            catalog.forget_change(name.place);
        }
    }
}
