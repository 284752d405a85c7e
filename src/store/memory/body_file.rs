//! An in-memory file for the memory tier's large slices, which `sendfile` can send without a copy.
//!
//! Invariant: a region of the file is written once and never reused, so pages that a socket still
//! holds keep their bytes after the slice is evicted.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use rustix::buffer::spare_capacity;
use rustix::fs::{FallocateFlags, MemfdFlags, fallocate, memfd_create};
use rustix::process::{Resource, getrlimit};

pub struct BodyFile {
    file: File,
    next_offset: AtomicU64,
    used: AtomicU64,
}

/// Some bytes of one slice. The slice stays in the file for as long as this exists.
#[derive(Clone)]
pub struct FileRange {
    region: Arc<Region>,
    range: Range<usize>,
}

struct Region {
    owner: Arc<BodyFile>,
    offset: u64,
    size: u64,
}

impl BodyFile {
    /// `None` if the system gives no such file, or limits the size of files.
    pub fn create() -> Option<Arc<Self>> {
        // The file's length only grows, and to pass a limit on that raises a signal.
        if getrlimit(Resource::Fsize).current.is_some() {
            return None;
        }
        Some(Arc::new(Self {
            file: memfd_create("bodies", MemfdFlags::CLOEXEC).ok()?.into(),
            next_offset: AtomicU64::new(0),
            used: AtomicU64::new(0),
        }))
    }

    /// Copies in at most one slice. `None` if it is too short to gain anything, or the write fails.
    pub fn store(self: &Arc<Self>, slice: &[u8]) -> Option<FileRange> {
        if slice.len() < MIN_SLICE_LEN {
            return None;
        }
        let region = Region {
            owner: self.clone(),
            offset: self.next_offset.fetch_add(STRIDE, Relaxed),
            size: (slice.len() as u64).next_multiple_of(PAGE),
        };
        self.used.fetch_add(region.size, Relaxed);
        self.file.write_all_at(slice, region.offset).ok()?;
        Some(FileRange {
            region: region.into(),
            range: 0..slice.len(),
        })
    }

    /// The memory that it takes. A cgroup counts this, but the process's resident size does not.
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }
}

impl FileRange {
    pub fn len(&self) -> usize {
        self.range.len()
    }

    /// The part of `part` that it has.
    pub fn slice(&self, part: Range<usize>) -> Self {
        let position = |index: usize| self.range.start + index.min(self.len());
        Self {
            region: self.region.clone(),
            range: position(part.start)..position(part.end),
        }
    }

    /// Copies out its first bytes: as many as is worth holding for a client that may stall.
    pub fn read(&self) -> io::Result<Bytes> {
        let length = self.len().min(MAX_READ_LEN);
        let mut bytes = Vec::with_capacity(length);
        rustix::io::pread(self.file(), spare_capacity(&mut bytes), self.offset())?;
        if bytes.len() < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        bytes.truncate(length);
        Ok(bytes.into())
    }

    /// Sends as much of its start as the socket takes.
    pub fn send(&self, socket: impl AsFd) -> rustix::io::Result<usize> {
        rustix::fs::sendfile(socket, self.file(), Some(&mut self.offset()), self.len())
    }

    fn file(&self) -> &File {
        &self.region.owner.file
    }

    fn offset(&self) -> u64 {
        self.region.offset + self.range.start as u64
    }
}

impl Drop for Region {
    fn drop(&mut self) {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match fallocate(&self.owner.file, punch, self.offset, STRIDE) {
            Ok(()) => _ = self.owner.used.fetch_sub(self.size, Relaxed),
            Err(error) => tracing::warn!("cannot free the memory of an evicted slice: {error}"),
        }
    }
}

/// Below this, a second system call costs about what the copy into the socket does.
const MIN_SLICE_LEN: usize = 48 * 1024;
const MAX_READ_LEN: usize = 128 * 1024;
const PAGE: u64 = 4096;
/// A huge page, since a hole in part of one would be made by writing zeros to it.
const STRIDE: u64 = 2 << 20;

#[cfg(test)]
mod tests {
    use std::io::Read;
    use std::os::unix::fs::MetadataExt;
    use std::os::unix::net::UnixStream;

    use super::*;

    fn content(length: usize) -> Vec<u8> {
        (0..length).map(|at| (at % 251) as u8).collect()
    }

    #[test]
    fn a_socket_gets_the_right_bytes_though_the_slice_is_evicted_before_they_are_read() {
        let (file, bytes) = (BodyFile::create().unwrap(), content(MIN_SLICE_LEN + 1000));
        let (near, mut far) = UnixStream::pair().unwrap();
        let range = file.store(&bytes).unwrap().slice(1000..usize::MAX);
        assert_eq!(range.send(near), Ok(MIN_SLICE_LEN));

        drop(range);
        assert_eq!(
            (file.used(), file.file.metadata().unwrap().blocks()),
            (0, 0)
        );
        let _other = file.store(&[7; 2 * MIN_SLICE_LEN]).unwrap();

        let mut read = Vec::new();
        far.read_to_end(&mut read).unwrap();
        assert!(read == bytes[1000..]);
    }

    #[test]
    fn a_read_gives_the_start_of_the_range_and_nothing_past_it() {
        let (file, bytes) = (BodyFile::create().unwrap(), content(1 << 20));
        let whole = file.store(&bytes).unwrap();
        assert_eq!(file.used(), 1 << 20);
        assert!(whole.read().unwrap() == bytes[..MAX_READ_LEN]);
        let part = whole.slice(500..900).slice(100..1000);
        assert_eq!(part.read().unwrap(), bytes[600..900]);
    }
}
