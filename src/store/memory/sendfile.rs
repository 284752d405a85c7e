//! Copies of the most frequently read large slices, in a memory file, for `sendfile`.
//!
//! hyper passes a socket only byte slices, so a copy is found by the address of its original, which
//! it keeps allocated.
//!
//! Invariant: a region of the file is written once and never reused, so pages that a socket still
//! holds keep their bytes after the copy is dropped.

use std::collections::BTreeMap;
use std::fs::File;
use std::hash::BuildHasher;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use foldhash::quality::FixedState;
use parking_lot::RwLock;
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use rustix::process::{Resource, getrlimit};

pub struct SendfileCache {
    /// `None` if the system gives none.
    file: Option<Arc<File>>,
    /// By the address of the original.
    copies: RwLock<BTreeMap<usize, Arc<SendfileCopy>>>,
    /// Since the last sweep, by a hash of the address.
    reads: Box<[AtomicU32]>,
    /// The bytes that may still be copied before the next sweep.
    room: AtomicU64,
    next_offset: AtomicU64,
}

struct SendfileCopy {
    original: Bytes,
    file: Arc<File>,
    offset: u64,
}

/// Some bytes of a copy. They stay in the file for as long as this exists.
pub struct SendfileRange {
    copy: Arc<SendfileCopy>,
    skipped: usize,
    length: usize,
}

impl SendfileCache {
    pub fn new(memory: u64) -> Self {
        // The file's length only grows, and to pass a limit on that raises a signal.
        let may_grow = getrlimit(Resource::Fsize).current.is_none();
        let file = memfd_create("spares", MemfdFlags::CLOEXEC).ok();
        Self {
            file: file.filter(|_| may_grow).map(|file| Arc::new(file.into())),
            copies: RwLock::default(),
            reads: (0..COUNTERS).map(|_| AtomicU32::new(0)).collect(),
            room: limit(memory).into(),
            next_offset: AtomicU64::new(0),
        }
    }

    /// Counts a read of bytes that are stored in memory, at most one slice.
    pub(in crate::store) fn record_read(&self, bytes: &Bytes) {
        if bytes.len() >= MIN_SLICE_LEN
            && self.reads_of(bytes).fetch_add(1, Relaxed) == MIN_READS_PER_SECOND
            && self.find(bytes).is_none()
            && let Some(copy) = self.copy(bytes)
        {
            let address = bytes.as_ptr().addr();
            self.copies.write().insert(address, copy.into());
        }
    }

    pub fn find(&self, bytes: &[u8]) -> Option<SendfileRange> {
        if bytes.len() < MIN_SLICE_LEN {
            return None;
        }
        let (copies, address) = (self.copies.read(), bytes.as_ptr().addr());
        let (start, copy) = copies.range(..=address).next_back()?;
        let (skipped, length) = (address - start, bytes.len());
        (skipped + length <= copy.original.len()).then(|| SendfileRange {
            copy: copy.clone(),
            skipped,
            length,
        })
    }

    /// Drops the copies that are no longer read often, and any that `memory` leaves no room for.
    pub(in crate::store) fn sweep(&self, memory: u64) {
        let (mut copies, mut room) = (self.copies.write(), limit(memory));
        let is_due = |_: &usize, copy: &mut Arc<SendfileCopy>| {
            let is_read = self.reads_of(&copy.original).load(Relaxed) >= MIN_READS_PER_SECOND / 4;
            let left = (room.checked_sub(copy.original.len() as u64)).filter(|_| is_read);
            room = left.unwrap_or(room);
            left.is_none()
        };
        let dropped: Vec<_> = copies.extract_if(.., is_due).collect();
        self.room.store(room, Relaxed);
        self.reads.iter().for_each(|reads| reads.store(0, Relaxed));
        // Freeing pages takes time, in which no writer to a socket should wait.
        drop(copies);
        drop(dropped);
    }

    fn copy(&self, bytes: &Bytes) -> Option<SendfileCopy> {
        let file = self.file.clone()?;
        let take = |room: u64| room.checked_sub(bytes.len() as u64);
        self.room.fetch_update(Relaxed, Relaxed, take).ok()?;
        let copy = SendfileCopy {
            original: bytes.clone(),
            offset: self.next_offset.fetch_add(STRIDE, Relaxed),
            file,
        };
        copy.file.write_all_at(bytes, copy.offset).ok()?;
        Some(copy)
    }

    fn reads_of(&self, bytes: &[u8]) -> &AtomicU32 {
        let hash = FixedState::default().hash_one(bytes.as_ptr().addr());
        &self.reads[hash as usize % COUNTERS]
    }
}

impl SendfileRange {
    /// Sends as much of its start as the socket takes.
    pub fn send(&self, socket: impl AsFd) -> rustix::io::Result<usize> {
        let mut offset = self.copy.offset + self.skipped as u64;
        rustix::fs::sendfile(socket, &self.copy.file, Some(&mut offset), self.length)
    }
}

impl Drop for SendfileCopy {
    fn drop(&mut self) {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        if let Err(error) = fallocate(&self.file, punch, self.offset, STRIDE) {
            tracing::warn!("cannot free the sendfile copy of a slice: {error}");
        }
    }
}

/// The copies do not count against `cache.memory`.
fn limit(memory: u64) -> u64 {
    (2 << 20) + memory / 32
}

/// Making a copy costs about as much as sending it three times.
const MIN_READS_PER_SECOND: u32 = 16;
/// Below this, a second system call costs about what the copy does.
const MIN_SLICE_LEN: usize = 48 * 1024;
/// A huge page, since a hole in part of one would be made by writing zeros to it.
const STRIDE: u64 = 2 << 20;
const COUNTERS: usize = 4096;

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::net::UnixStream;

    use super::*;

    fn popular(cache: &SendfileCache, length: usize) -> Bytes {
        let bytes: Bytes = (0..length).map(|at| (at % 251) as u8).collect();
        // Another slice may share its counter.
        cache.reads_of(&bytes).store(0, Relaxed);
        (0..=MIN_READS_PER_SECOND).for_each(|_| cache.record_read(&bytes));
        bytes
    }

    fn memory_taken(cache: &SendfileCache) -> u64 {
        cache.file.as_ref().unwrap().metadata().unwrap().blocks() * 512
    }

    #[test]
    fn a_socket_gets_the_right_bytes_though_the_copy_goes_before_they_are_read() {
        let (cache, (near, mut far)) = (SendfileCache::new(0), UnixStream::pair().unwrap());
        let bytes = popular(&cache, MIN_SLICE_LEN + 1000);
        assert!(cache.find(&Bytes::copy_from_slice(&bytes)).is_none());
        let extent = cache.find(&bytes[1000..]).unwrap();
        assert_eq!(extent.send(near), Ok(MIN_SLICE_LEN));

        drop(extent);
        cache.sweep(0);
        assert!(cache.find(&bytes).is_some());
        cache.sweep(0);
        assert_eq!(memory_taken(&cache), 0);
        popular(&cache, 2 * MIN_SLICE_LEN);

        let mut read = Vec::new();
        far.read_to_end(&mut read).unwrap();
        assert!(read == bytes[1000..]);
    }

    #[test]
    fn the_copies_keep_to_their_limit_and_follow_a_smaller_budget() {
        let (memory, cache) = (64 << 20, SendfileCache::new(64 << 20));
        let slices: Vec<_> = (0..9).map(|_| popular(&cache, 1 << 20)).collect();
        let spared = || slices.iter().filter_map(|it| cache.find(it)).count();
        assert_eq!((spared() as u64) << 20, limit(memory));

        cache.sweep(0);

        assert_eq!((spared() as u64) << 20, limit(0));
    }
}
