//! The cache's folders: 256 buckets, by the first byte of a key's hash. All of this blocks.

use std::fs::{self, DirBuilder, File};
use std::io;
use std::ops::RangeInclusive;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::{Mutex, MutexGuard};

use super::format::file_name::FileName;
use crate::store::policy_items::KeyHash;

pub struct CacheDirectory {
    pub root: PathBuf,
    buckets: Vec<BucketState>,
}

#[derive(Default)]
struct BucketState {
    /// How often the bucket has been locked for a change.
    changes: Mutex<u64>,
    is_loaded: AtomicBool,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub struct Bucket(u8);

impl Bucket {
    pub fn of(key: KeyHash) -> Self {
        Self(key.0.to_be_bytes()[0])
    }

    pub fn all() -> impl Iterator<Item = Self> {
        (0..=u8::MAX).map(Self)
    }

    pub fn keys(self) -> RangeInclusive<KeyHash> {
        let first = u64::from(self.0) << 56;
        KeyHash(first)..=KeyHash(first | u64::MAX >> 8)
    }
}

impl CacheDirectory {
    pub fn new(root: PathBuf) -> Self {
        let buckets = Bucket::all().map(|_| BucketState::default()).collect();
        Self { root, buckets }
    }

    /// While this is held, no other thread creates, renames, rewrites or removes a file in the
    /// bucket. The writer needs it, so never wait without a time limit for one file while holding it.
    pub fn lock(&self, bucket: Bucket) -> MutexGuard<'_, u64> {
        let mut changes = self.changes(bucket);
        *changes += 1;
        changes
    }

    /// Takes the bucket's lock to change nothing. If the count is the same twice, no file has been
    /// changed in between.
    pub fn changes(&self, bucket: Bucket) -> MutexGuard<'_, u64> {
        self.state(bucket).changes.lock()
    }

    /// Does not block.
    pub fn is_loaded(&self, bucket: Bucket) -> bool {
        self.state(bucket).is_loaded.load(Ordering::Acquire)
    }

    /// Hands the bucket's files to `take_in`, unless that has been done.
    pub fn load(&self, bucket: Bucket, take_in: impl FnOnce(Vec<FileName>)) -> io::Result<()> {
        if self.is_loaded(bucket) {
            return Ok(());
        }
        let _lock = self.lock(bucket);
        if !self.is_loaded(bucket) {
            take_in(self.list(bucket)?);
            self.state(bucket).is_loaded.store(true, Ordering::Release);
        }
        Ok(())
    }

    pub fn list(&self, bucket: Bucket) -> io::Result<Vec<FileName>> {
        let entries = match fs::read_dir(self.path_of(bucket)) {
            Err(error) if is_absent(&error) => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut names = Vec::new();
        for entry in entries {
            let name = entry?.file_name().to_str().and_then(FileName::parse);
            names.extend(name.filter(|name| Bucket::of(name.slice.version.key) == bucket));
        }
        names.sort_unstable_by_key(|name| name.slice);
        Ok(names)
    }

    pub fn path(&self, name: &FileName) -> PathBuf {
        self.path_of(Bucket::of(name.slice.version.key))
            .join(name.to_string())
    }

    pub fn create(&self, name: &FileName) -> io::Result<File> {
        match File::create(self.path(name)) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                let bucket = self.path_of(Bucket::of(name.slice.version.key));
                DirBuilder::new()
                    .recursive(true)
                    .mode(0o700)
                    .create(bucket)?;
                File::create(self.path(name))
            }
            file => file,
        }
    }

    pub fn remove(&self, name: &FileName) -> io::Result<()> {
        match fs::remove_file(self.path(name)) {
            Err(error) if is_absent(&error) => Ok(()),
            removed => removed,
        }
    }

    /// Makes the bucket's removals and renames survive a power cut.
    pub fn sync(&self, bucket: Bucket) -> io::Result<()> {
        match File::open(self.path_of(bucket)) {
            Err(error) if is_absent(&error) => Ok(()),
            folder => folder?.sync_all(),
        }
    }

    /// How many bytes the file system is short of having `reserve` free once `bytes` are written.
    /// Without a setting, the reserve is a twentieth of it, up to 1 GiB.
    pub fn shortfall(&self, bytes: u64, reserve: Option<u64>) -> u64 {
        let mut folders = self.root.ancestors().chain([".".as_ref()]);
        let Some(system) = folders.find_map(|folder| rustix::fs::statvfs(folder).ok()) else {
            return 0;
        };
        let size = system.f_blocks.saturating_mul(system.f_frsize);
        let reserve = reserve.unwrap_or((size / 20).min(1 << 30));
        let free = system.f_bavail.saturating_mul(system.f_frsize);
        // Some file systems report no size at all.
        match size {
            0 => 0,
            _ => reserve.saturating_add(bytes).saturating_sub(free),
        }
    }

    fn path_of(&self, bucket: Bucket) -> PathBuf {
        self.root.join(format!("{:02x}", bucket.0))
    }

    fn state(&self, bucket: Bucket) -> &BucketState {
        &self.buckets[usize::from(bucket.0)]
    }
}

fn is_absent(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::NotFound | io::ErrorKind::NotADirectory
    )
}
