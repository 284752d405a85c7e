//! Reads metadata and bodies from the disk tier, and waits for the disk. All of this blocks.
//!
//! Invariant: a slice that cannot be read as it was written is dropped and counted.

use std::io;
use std::ops::Range;

use bytes::Bytes;
use rustix::io::{Errno, ReadWriteFlags};

use super::buckets::Bucket;
use super::format::file::{self, PIECE, SliceFile};
use super::format::file_name::{FileName, Version};
use super::format::metadata::Metadata;
use super::index::DiskIndex;
use super::tier::{Disk, ReadChunk, ReadFailure};
use crate::http_cache::CacheKey;
use crate::store::policy_items::KeyHash;

impl Disk {
    /// The versions of `key`, except those that are `known`.
    pub fn find(&self, key: &CacheKey, known: &[Version]) -> Vec<(Version, Metadata)> {
        let hash = KeyHash::of(key);
        if let Err(error) = self.load(Bucket::of(hash)) {
            self.read_failed(&error);
        }
        let unknown = (self.versions(hash).into_iter()).filter(|version| !known.contains(version));
        let found = unknown.filter_map(|version| Some((version, self.metadata(version).ok()??)));
        found.filter(|(_, metadata)| metadata.is_of(key)).collect()
    }

    /// From the first of the version's slices that is intact. `None` if there is none.
    pub(super) fn metadata(&self, version: Version) -> io::Result<Option<Metadata>> {
        let attempt = || {
            let index = self.index.lock();
            let Some(name) = index.slices.of_version(version).next() else {
                return Ok(None);
            };
            if let Some(write) = index.pending.get(&name.slice) {
                return Ok(Metadata::decode(&write.metadata));
            }
            drop(index);
            self.read_metadata(name)
                .map(Some)
                .map_err(|error| (name, error))
        };
        loop {
            if let Some(metadata) = self.with_retry(version, attempt)? {
                return Ok(metadata);
            }
        }
    }

    fn read_metadata(&self, name: FileName) -> io::Result<Metadata> {
        let file = self.open_for_reading(name)?;
        // Without a validator, corruption that is found after the headers are sent cannot be hidden.
        let bytes = match name.info.all_or_nothing {
            true => file.read_all()?.0,
            false => file.read_metadata()?,
        };
        Metadata::decode(&bytes).ok_or_else(|| file::corrupt("its metadata cannot be decoded"))
    }

    /// The start of `wanted`, as far as one slice has it, and perhaps some bytes around that.
    pub(super) fn read_blocking(
        &self,
        version: Version,
        wanted: Range<u64>,
    ) -> Result<ReadChunk, ReadFailure> {
        let attempt = || self.read_with(version, &wanted, |name| self.open_for_reading(name));
        match self.with_retry(version, attempt) {
            Ok(chunk) => chunk.flatten().ok_or(ReadFailure::Gone),
            Err(_) => Err(ReadFailure::Unavailable),
        }
    }

    pub(super) fn read_with(
        &self,
        version: Version,
        wanted: &Range<u64>,
        open: impl FnOnce(FileName) -> io::Result<SliceFile>,
    ) -> Result<Option<ReadChunk>, (FileName, io::Error)> {
        let Some((name, pending)) = locate(&self.index.lock(), version, wanted.start) else {
            return Ok(None);
        };
        let start = name.slice.start;
        let within = wanted.start - start..wanted.end.min(name.end()) - start;
        let (offset, bytes) = match pending {
            Some(body) => (0, body),
            None => (open(name).and_then(|file| file.read_body(within)))
                .map_err(|error| (name, error))?,
        };
        Ok(Some(ReadChunk {
            start: start + offset,
            is_whole_slice: bytes.len() == name.info.length as usize,
            bytes,
        }))
    }

    fn open_for_reading(&self, name: FileName) -> io::Result<SliceFile> {
        let (file, flags) = (self.open_slice(&name)?.into(), ReadWriteFlags::empty());
        Ok(SliceFile { file, name, flags })
    }

    /// No attempt holds a lock, so a file that hangs delays no other. An attempt may meet a file
    /// that is being renamed or rewritten, so its failure counts only if the bucket did not change
    /// meanwhile. Returns `None` if the slice is corrupt and has been dropped, and an error if the
    /// process is short of descriptors or memory.
    fn with_retry<T>(
        &self,
        version: Version,
        attempt: impl Fn() -> Result<T, (FileName, io::Error)>,
    ) -> io::Result<Option<T>> {
        if let Ok(found) = attempt() {
            return Ok(Some(found));
        }
        let changes = || self.directory.changes(Bucket::of(version.key));
        let ((name, error), _lock) = loop {
            let before = *changes();
            let failure = match attempt() {
                Ok(found) => return Ok(Some(found)),
                Err(failure) => failure,
            };
            let after = changes();
            if *after == before {
                break (failure, after);
            }
        };
        // After an upgrade, the new process purges and evicts files that this one still indexes.
        if error.kind() != io::ErrorKind::NotFound || self.successor().is_none() {
            self.read_failed(&error);
        }
        if let Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM) = Errno::from_io_error(&error) {
            return Err(error);
        }
        self.index.lock().discard(name.slice);
        Ok(None)
    }
}

/// The slice that has the byte at `position`, and its body if that has not been written yet.
fn locate(index: &DiskIndex, version: Version, position: u64) -> Option<(FileName, Option<Bytes>)> {
    let (name, _) = index.slices.containing(version, position)?;
    let pending = index.pending.get(&name.slice);
    Some((name, pending.and_then(|write| write.body.clone())))
}

/// How much to read at a time when memory is short.
pub const MIN_READ: u64 = PIECE;
