//! Reads slices on the request's own thread, when the kernel can answer from its caches.
//!
//! Invariant: nothing here waits for the disk. Any failure is left to a disk thread, which tries
//! again and deals with corruption.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use rustix::fs::{CWD, Mode, OFlags, ResolveFlags, openat2, statfs};
use rustix::io::ReadWriteFlags;

use super::buckets::Bucket;
use super::format::file::{PIECE, SliceFile};
use super::format::file_name::{FileName, Version};
use super::format::metadata::Metadata;
use super::tier::{Disk, ReadChunk};
use crate::http_cache::CacheKey;
use crate::store::policy_items::KeyHash;

impl Disk {
    /// The metadata of the only version of `key`, and its body if that is one small slice.
    pub fn find_cached(
        &self,
        key: &CacheKey,
        hash: KeyHash,
    ) -> Option<(Version, Metadata, Option<Bytes>)> {
        let [version] = self.versions(hash)[..] else {
            return None;
        };
        let index = self.index.lock();
        let name = index.slices.of_version(version).next()?;
        if index.pending.contains_key(&name.slice) || !self.directory.is_loaded(Bucket::of(hash)) {
            return None;
        }
        drop(index);
        let (file, length) = (self.open_cached(name).ok()?, u64::from(name.info.length));
        let (metadata, body) = match name.info.all_or_nothing || length <= MAX_SMALL_LEN {
            true => file
                .read_all()
                .map(|(metadata, body)| (metadata, Some(body))),
            false => file.read_metadata().map(|metadata| (metadata, None)),
        }
        .ok()?;
        let metadata = Metadata::decode(&metadata).filter(|it| it.is_of(key))?;
        let is_whole = metadata.head.length()? == length;
        Some((version, metadata, body.filter(|_| is_whole)))
    }

    pub(super) fn read_cached(&self, version: Version, wanted: &Range<u64>) -> Option<ReadChunk> {
        self.read_with(version, wanted, |name| self.open_cached(name))
            .ok()?
    }

    /// Decides whether files can be opened without waiting. Blocks.
    pub(super) fn detect_file_system(&self) {
        let mut folders = self.directory.root.ancestors().chain([".".as_ref()]);
        let kind = folders.find_map(|folder| statfs(folder).ok());
        let flags = match kind.map(|system| system.f_type as u32) {
            Some(EXT4 | XFS | BTRFS | F2FS | OVERLAY) => ReadWriteFlags::NOWAIT,
            // It has no disk to wait for, and older kernels refuse the flag.
            Some(TMPFS) => ReadWriteFlags::empty(),
            // On NFS or FUSE, every `open` may wait for a server.
            _ => return,
        };
        self.inline_reads.get_or_init(|| flags);
    }

    fn open_cached(&self, name: FileName) -> io::Result<SliceFile> {
        let flags = *self.inline_reads.get().ok_or(io::ErrorKind::WouldBlock)?;
        let file = self.open_files.get(name.slice);
        let file = file.map_or_else(|| self.open_without_waiting(&name), Ok)?;
        Ok(SliceFile { file, name, flags })
    }

    fn open_without_waiting(&self, name: &FileName) -> io::Result<Arc<File>> {
        let how = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOATIME;
        let path = self.directory.path(name);
        let file = openat2(CWD, &path, how, Mode::empty(), ResolveFlags::CACHED)?;
        let file = Arc::new(File::from(file));
        self.open_files.offer(name.slice, &file);
        Ok(file)
    }
}

/// Up to this size, reading the body with the metadata costs less than a second read.
const MAX_SMALL_LEN: u64 = 4 * PIECE;

// From statfs(2).
const EXT4: u32 = 0xef53;
const XFS: u32 = 0x5846_5342;
const BTRFS: u32 = 0x9123_683e;
const F2FS: u32 = 0xf2f5_2010;
const OVERLAY: u32 = 0x794c_7630;
const TMPFS: u32 = 0x0102_1994;
