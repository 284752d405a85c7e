//! The process's resident size, as the kernel counts it, with the memory tier's file.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use crate::store::memory::body_file::BodyFile;

pub struct ResidentSize {
    /// Kept open, so that it can be read when descriptors have run out.
    status: Option<File>,
    body_file: Option<Arc<BodyFile>>,
    created_at: Instant,
    bytes: AtomicU64,
    /// In milliseconds since `created_at`.
    read_at: AtomicU64,
}

impl ResidentSize {
    pub fn new(body_file: Option<Arc<BodyFile>>) -> Self {
        Self {
            body_file,
            status: File::open("/proc/self/status").ok(),
            created_at: Instant::now(),
            bytes: AtomicU64::new(0),
            read_at: AtomicU64::new(u64::MAX),
        }
    }

    /// In bytes; only the file without `/proc`. The kernel is asked at most once a millisecond.
    pub fn get(&self) -> u64 {
        let now = self.created_at.elapsed().as_millis() as u64;
        if self.read_at.load(Relaxed) != now {
            self.read_at.store(now, Relaxed);
            self.bytes.store(self.read().unwrap_or(0), Relaxed);
        }
        self.bytes.load(Relaxed) + self.body_file.as_ref().map_or(0, |file| file.used())
    }

    fn read(&self) -> Option<u64> {
        let mut text = [0; 4096];
        let length = self.status.as_ref()?.read_at(&mut text, 0).ok()?;
        let text = String::from_utf8_lossy(&text[..length]);
        let kibibytes = text.split_once("VmRSS:")?.1.split_whitespace().next()?;
        Some(kibibytes.parse::<u64>().ok()? << 10)
    }
}
