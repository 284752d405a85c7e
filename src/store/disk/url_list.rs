//! Keeps the URL of each version on disk in a list, so that a purge by prefix opens only the files
//! that match. All of this blocks.
//!
//! Invariant: a version that has files is either in the list's index or in `DiskIndex::unlisted`.
//! A line that is lost or corrupt therefore costs a purge time, and nothing else.

use std::collections::BTreeSet;
use std::io;
use std::path::PathBuf;

use foldhash::HashSet;
use parking_lot::Mutex;

use super::buckets::Bucket;
use super::format::file_name::Version;
use super::format::url_file::UrlFile;
use super::index::DiskIndex;
use super::url_index::UrlIndex;

pub struct UrlList {
    path: PathBuf,
    /// `None` before the file has been read, and after a fault. Locked before the disk's index.
    loaded: Mutex<Option<LoadedList>>,
}

struct LoadedList {
    file: UrlFile,
    index: UrlIndex,
    lines: usize,
}

impl UrlList {
    pub fn new(path: PathBuf) -> Self {
        let loaded = Mutex::default();
        Self { path, loaded }
    }

    /// Reads the file, unless that has been done. Call it once the buckets are loaded.
    pub fn load(&self, disk: &Mutex<DiskIndex>) {
        self.with(&mut self.loaded.lock(), disk, |_| Ok(()));
    }

    /// Lists a version, unless it is listed.
    pub fn add(&self, disk: &Mutex<DiskIndex>, version: Version, url: &str) {
        self.with(&mut self.loaded.lock(), disk, |list| {
            // On a full disk the version stays unlisted, and the rest of the list is still good.
            if disk.lock().unlisted.contains(&version)
                && let Ok(line) = list.file.append(version, url)
            {
                list.lines += 1;
                list.index.insert(&list.file, (url.into(), version), line)?;
                disk.lock().unlisted.remove(&version);
            }
            Ok(())
        });
    }

    /// The versions whose URL starts with `prefix` or is not listed. Some may be gone.
    pub fn candidates(&self, disk: &Mutex<DiskIndex>, prefix: &str) -> BTreeSet<Version> {
        let search = |list: &mut LoadedList| {
            let mut found = BTreeSet::new();
            for line in list.index.near(prefix) {
                let (url, version) = list.file.read(line)?;
                found.extend(url.starts_with(prefix).then_some(version));
            }
            Ok(found)
        };
        let mut loaded = self.loaded.lock();
        // After a fault, reading the file again finds which lines are still good.
        let found = (0..2).find_map(|_| self.with(&mut loaded, disk, search));
        let mut found = found.unwrap_or_default();
        found.extend(&disk.lock().unlisted);
        found
    }

    /// Rewrites the file without the versions that are gone, once they are most of it.
    pub fn compact_if_due(&self, disk: &Mutex<DiskIndex>) {
        let mut loaded = self.loaded.lock();
        let limit = 2 * disk.lock().slices.0.len() + MIN_COMPACTED_LINES;
        if let Some(list) = loaded.as_mut().filter(|list| list.lines > limit) {
            // If this fails, it is not tried again at once.
            list.lines = 0;
            let mut seen = HashSet::default();
            let is_kept = |version| disk.lock().slices.has_files(version) && seen.insert(version);
            let _ = list.file.rewrite(&self.path, is_kept);
            self.with(&mut loaded, disk, |_| Ok(()));
        }
    }

    /// Runs `action` on the file that is now at the path. After an error, no version is listed.
    fn with<T>(
        &self,
        loaded: &mut Option<LoadedList>,
        disk: &Mutex<DiskIndex>,
        action: impl FnOnce(&mut LoadedList) -> io::Result<T>,
    ) -> Option<T> {
        if loaded.take_if(|list| list.file.is_unlinked()).is_some() {
            unlist_all(disk);
        }
        let result = match loaded {
            Some(list) => action(list),
            None => {
                let file = UrlFile::open(&self.path).ok()?;
                LoadedList::read(file, disk).and_then(|list| action(loaded.insert(list)))
            }
        };
        if result.is_err() {
            *loaded = None;
            unlist_all(disk);
        }
        result.ok()
    }
}

impl LoadedList {
    fn read(file: UrlFile, disk: &Mutex<DiskIndex>) -> io::Result<Self> {
        let mut index = UrlIndex::default();
        let lines = file.for_each(|version, url, line| {
            let is_new = disk.lock().unlisted.remove(&version);
            match is_new {
                true => index.insert(&file, (url.into(), version), line),
                false => Ok(()),
            }
        })?;
        Ok(Self { file, index, lines })
    }
}

/// A bucket at a time, since requests take this lock too.
fn unlist_all(disk: &Mutex<DiskIndex>) {
    for bucket in Bucket::all() {
        let disk = &mut *disk.lock();
        let versions = disk.slices.versions(bucket.keys());
        disk.unlisted.extend(versions.map(|(version, _)| version));
    }
}

const MIN_COMPACTED_LINES: usize = 10_000;

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::{CacheConfig, ProxyConfig};
    use crate::store::disk::format::file_name::FileName;

    fn empty_index() -> Mutex<DiskIndex> {
        let settings = CacheConfig {
            disk: 1 << 30,
            ..ProxyConfig::default().cache
        };
        let (queue, _) = std::sync::mpsc::channel();
        DiskIndex::new(&settings, Default::default(), queue).into()
    }

    fn store(list: &UrlList, disk: &Mutex<DiskIndex>, serial: u64, url: &str) -> FileName {
        let name = format!("0000000000000001-{serial:016x}-0-c-1-1-9aa41c20-0-1");
        let name = FileName::parse(&name).unwrap();
        disk.lock().restore(name);
        list.add(disk, name.slice.version, url);
        name
    }

    #[test]
    fn a_version_whose_line_is_damaged_is_a_candidate_for_every_prefix() {
        let folder = tempfile::tempdir().unwrap();
        let (list, disk) = (UrlList::new(folder.path().join("urls")), empty_index());
        let [a, b] =
            [(1, "/a"), (2, "/b")].map(|(n, url)| store(&list, &disk, n, url).slice.version);
        assert_eq!(list.candidates(&disk, "/a"), [a].into());
        assert_eq!(list.candidates(&disk, "/c"), [].into());

        let text = std::fs::read_to_string(&list.path).unwrap();
        std::fs::write(&list.path, text.replace("/b", "/x")).unwrap();
        assert_eq!(list.candidates(&disk, "/a"), [a, b].into());
        assert_eq!(list.candidates(&disk, "/c"), [b].into());
    }

    #[test]
    fn the_file_stays_in_proportion_to_what_is_stored() {
        let folder = tempfile::tempdir().unwrap();
        let (list, disk) = (UrlList::new(folder.path().join("urls")), empty_index());
        let kept = store(&list, &disk, 0, "/kept").slice.version;
        for serial in 1..3 * MIN_COMPACTED_LINES as u64 {
            let slice = store(&list, &disk, serial, "/evicted").slice;
            list.compact_if_due(&disk);
            disk.lock().discard(slice);
            disk.lock().forget(slice);
        }
        assert_eq!(list.candidates(&disk, "/kept"), [kept].into());
        let text = std::fs::read_to_string(&list.path).unwrap();
        assert!(text.lines().count() <= MIN_COMPACTED_LINES + 5);
    }
}
