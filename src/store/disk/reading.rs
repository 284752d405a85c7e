//! Reads heads and bodies from the disk tier. All of this blocks.
//!
//! Invariant: a slice that cannot be read as it was written is dropped and counted.

use std::fs::File;
use std::io;
use std::ops::Range;

use bytes::Bytes;
use rustix::io::Errno;

use super::description::Description;
use super::file::{self, PIECE};
use super::folder::Bucket;
use super::name::{Name, Version};
use super::tier::Disk;
use crate::rules::Key;
use crate::store::items::KeyHash;

/// Checked bytes of one slice.
pub struct Stretch {
    pub start: u64,
    pub bytes: Bytes,
    pub is_whole_slice: bool,
}

impl Disk {
    /// The versions of `key`, but for those that are `known`.
    pub fn recall(&self, key: &Key, known: &[Version]) -> Vec<(Version, Description)> {
        let hash = KeyHash::of(key);
        if let Err(error) = self.load(Bucket::of(hash)) {
            self.read_failed(&error);
        }
        let unknown = self
            .versions(hash)
            .into_iter()
            .filter(|version| !known.contains(version));
        let described =
            unknown.filter_map(|version| Some((version, self.description(version).ok()??)));
        described
            .filter(|(_, description)| description.is_of(key))
            .collect()
    }

    /// From the first of the version's slices that is sound. `None` if there is none.
    pub(super) fn description(&self, version: Version) -> io::Result<Option<Description>> {
        let _lock = self.folder.lock(Bucket::of(version.key));
        loop {
            let catalog = self.catalog.lock();
            let Some(name) = catalog.slots.of_version(version).next() else {
                return Ok(None);
            };
            if let Some(change) = catalog.pending.get(&name.place) {
                return Ok(Description::decode(&change.description));
            }
            drop(catalog);
            match self.read_description(&name) {
                Ok(description) => return Ok(Some(description)),
                Err(error) => self.drop_damaged(&name, error)?,
            }
        }
    }

    fn read_description(&self, name: &Name) -> io::Result<Description> {
        let file = File::open(self.folder.path(name))?;
        let description = Description::decode(&file::read_description(&file, name)?);
        // Without a validator, damage found once the head is sent might not be mended unseen.
        if name.label.all_or_nothing {
            file::read_body(&file, name, 0..name.label.length.into())?;
        }
        description.ok_or_else(|| file::damaged("its description cannot be read"))
    }

    /// The start of `wanted`, as far as one slice has it, and perhaps some bytes around that.
    pub fn read(&self, version: Version, wanted: Range<u64>) -> Option<Stretch> {
        if let Ok(stretch) = self.try_read(version, &wanted) {
            return stretch;
        }
        // It may only have been renamed just then.
        let _lock = self.folder.lock(Bucket::of(version.key));
        self.try_read(version, &wanted)
            .unwrap_or_else(|(name, error)| {
                let _ = self.drop_damaged(&name, error);
                None
            })
    }

    fn try_read(
        &self,
        version: Version,
        wanted: &Range<u64>,
    ) -> Result<Option<Stretch>, (Name, io::Error)> {
        let catalog = self.catalog.lock();
        let Some((name, _)) = catalog.slots.holding(version, wanted.start) else {
            return Ok(None);
        };
        let pending = catalog
            .pending
            .get(&name.place)
            .and_then(|change| change.body.clone());
        drop(catalog);
        let start = name.place.start;
        let within = wanted.start - start..wanted.end.min(name.end()) - start;
        let from_file = || {
            let (offset, body) =
                file::read_body(&File::open(self.folder.path(&name))?, &name, within)?;
            Ok((offset, body.into()))
        };
        let (offset, bytes) = pending
            .map_or_else(from_file, |body| Ok((0, body)))
            .map_err(|error| (name, error))?;
        Ok(Some(Stretch {
            start: start + offset,
            is_whole_slice: bytes.len() == name.label.length as usize,
            bytes,
        }))
    }

    /// The error comes back if it is the process that is short of something, and not the file.
    fn drop_damaged(&self, name: &Name, error: io::Error) -> io::Result<()> {
        self.read_failed(&error);
        if matches!(
            Errno::from_io_error(&error),
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)
        ) {
            return Err(error);
        }
        self.catalog.lock().discard(name.place);
        Ok(())
    }
}

/// How much to read at a time when memory is short.
pub const LEAST_READ: u64 = PIECE;
