//! Keeps recently read slice files open, since opening and closing one costs as much as reading it.
//!
//! An open file follows its slice through renames, and what is read from it is still checked.
//!
//! Invariant: no file is kept for much longer than `MAX_AGE`, so one that another process has
//! removed soon gives up its space.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};

use super::format::file_name::SliceId;

pub struct OpenFiles {
    files: Mutex<HashMap<SliceId, (Arc<File>, Instant)>>,
    /// The kernel gives out the lowest free descriptor, so a high one shows that they are scarce.
    max_descriptor: u64,
}

impl OpenFiles {
    pub fn new() -> Self {
        Self {
            files: Mutex::default(),
            max_descriptor: getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2,
        }
    }

    pub fn get(&self, slice: SliceId) -> Option<Arc<File>> {
        self.files.lock().get(&slice).map(|(file, _)| file.clone())
    }

    /// Keeps the file if there is room. None is closed to make room: with more files in use than
    /// fit, that would close each one just before its next read.
    pub fn offer(&self, slice: SliceId, file: &Arc<File>) {
        let mut files = self.files.lock();
        if files.len() < MAX_FILES && (file.as_raw_fd() as u64) < self.max_descriptor {
            files.entry(slice).or_insert((file.clone(), Instant::now()));
        }
    }

    /// Blocks: the last close of a removed file frees its space.
    pub fn close(&self, slice: SliceId) {
        let _closed_after_unlocking = self.files.lock().remove(&slice);
    }

    /// Blocks, as [`Self::close`] does.
    pub fn close_expired(&self, now: Instant) {
        let mut files = self.files.lock();
        let expired = files.extract_if(|_, (_, opened)| now >= *opened + MAX_AGE);
        let expired: Vec<_> = expired.collect();
        if files.is_empty() {
            files.shrink_to_fit();
        }
        drop(files);
        drop(expired);
    }
}

/// Each takes about 1.3 KiB of the kernel's memory.
const MAX_FILES: usize = 16_384;
const MAX_AGE: Duration = Duration::from_secs(20);

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::disk::Version;
    use crate::store::policy_items::KeyHash;

    const SLICE: SliceId = SliceId {
        version: Version {
            key: KeyHash(1),
            serial: 2,
        },
        start: 0,
    };

    #[test]
    fn a_file_is_closed_when_it_is_old_however_often_it_is_read() {
        let (files, file) = (OpenFiles::new(), Arc::new(tempfile::tempfile().unwrap()));
        let start = Instant::now();
        files.offer(SLICE, &file);
        files.close_expired(start + MAX_AGE / 2);
        assert!(files.get(SLICE).is_some());
        files.close_expired(Instant::now() + MAX_AGE);
        assert_eq!(Arc::strong_count(&file), 1);
    }

    #[test]
    fn no_file_is_kept_when_descriptors_are_scarce() {
        let (mut files, file) = (OpenFiles::new(), Arc::new(tempfile::tempfile().unwrap()));
        files.max_descriptor = file.as_raw_fd() as u64;
        files.offer(SLICE, &file);
        assert!(files.get(SLICE).is_none());
    }
}
