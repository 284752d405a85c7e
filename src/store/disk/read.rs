//! Reads heads and bodies from the disk tier. All of this blocks.
//!
//! Invariant: a slice that cannot be read as it was written is dropped and counted.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use rustix::io::Errno;

use super::buckets::Bucket;
use super::format::file::{self, PIECE};
use super::format::file_name::{FileName, Version};
use super::format::metadata::Metadata;
use super::tier::Disk;
use crate::http_cache::CacheKey;
use crate::store::policy_items::KeyHash;

/// Checked bytes of one slice.
pub struct ReadChunk {
    pub start: u64,
    pub bytes: Bytes,
    pub is_whole_slice: bool,
}

impl Disk {
    /// The versions of `key`, but for those that are `known`.
    pub fn find(&self, key: &CacheKey, known: &[Version]) -> Vec<(Version, Metadata)> {
        let hash = KeyHash::of(key);
        if let Err(error) = self.load(Bucket::of(hash)) {
            self.read_failed(&error);
        }
        let unknown = self
            .versions(hash)
            .into_iter()
            .filter(|version| !known.contains(version));
        let described =
            unknown.filter_map(|version| Some((version, self.metadata(version).ok()??)));
        described
            .filter(|(_, metadata)| metadata.is_of(key))
            .collect()
    }

    /// From the first of the version's slices that is sound. `None` if there is none.
    pub(super) fn metadata(&self, version: Version) -> io::Result<Option<Metadata>> {
        let _lock = self.directory.lock(Bucket::of(version.key));
        loop {
            let index = self.index.lock();
            let Some(name) = index.slices.of_version(version).next() else {
                return Ok(None);
            };
            if let Some(change) = index.pending.get(&name.slice) {
                return Ok(Metadata::decode(&change.metadata));
            }
            drop(index);
            match self.read_metadata(&name) {
                Ok(metadata) => return Ok(Some(metadata)),
                Err(error) => self.drop_corrupt(&name, error)?,
            }
        }
    }

    fn read_metadata(&self, name: &FileName) -> io::Result<Metadata> {
        let file = self.open_slice(name)?;
        let metadata = Metadata::decode(&file::read_metadata(&file, name)?);
        // Without a validator, damage found once the head is sent might not be mended unseen.
        if name.info.all_or_nothing {
            file::read_body(&file, name, 0..name.info.length.into())?;
        }
        metadata.ok_or_else(|| file::corrupt("its description cannot be read"))
    }

    /// The start of `wanted`, as far as one slice has it, and perhaps some bytes around that.
    pub fn read(&self, version: Version, wanted: Range<u64>) -> Option<ReadChunk> {
        if let Ok(chunk) = self.try_read(version, &wanted) {
            return chunk;
        }
        // It may only have been renamed just then.
        let _lock = self.directory.lock(Bucket::of(version.key));
        self.try_read(version, &wanted)
            .unwrap_or_else(|(name, error)| {
                let _ = self.drop_corrupt(&name, error);
                None
            })
    }

    fn try_read(
        &self,
        version: Version,
        wanted: &Range<u64>,
    ) -> Result<Option<ReadChunk>, (FileName, io::Error)> {
        let index = self.index.lock();
        let Some((name, _)) = index.slices.containing(version, wanted.start) else {
            return Ok(None);
        };
        let pending = index
            .pending
            .get(&name.slice)
            .and_then(|change| change.body.clone());
        drop(index);
        let start = name.slice.start;
        let within = wanted.start - start..wanted.end.min(name.end()) - start;
        let from_file = || {
            let (offset, body) = file::read_body(&self.open_slice(&name)?, &name, within)?;
            Ok((offset, body.into()))
        };
        let (offset, bytes) = pending
            .map_or_else(from_file, |body| Ok((0, body)))
            .map_err(|error| (name, error))?;
        Ok(Some(ReadChunk {
            start: start + offset,
            is_whole_slice: bytes.len() == name.info.length as usize,
            bytes,
        }))
    }

    /// The error comes back if it is the process that is short of something, and not the file.
    fn drop_corrupt(&self, name: &FileName, error: io::Error) -> io::Result<()> {
        self.read_failed(&error);
        if matches!(
            Errno::from_io_error(&error),
            Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)
        ) {
            return Err(error);
        }
        self.index.lock().discard(name.slice);
        Ok(())
    }
}

/// How much to read at a time when memory is short.
pub const MIN_READ: u64 = PIECE;
