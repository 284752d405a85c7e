//! Remembers, by family, the files that have crossed the link to a parent or a child.
//!
//! A cache key may be a digest, which says nothing of what the file is a version of. A file that is
//! listed here may since have left the cache.
//!
//! Invariant: at most `MAX_FILES` are listed, and at most `MAX_FAMILY_SIZE` of one family. The
//! oldest are forgotten first.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use parking_lot::Mutex;

use super::file_name::FileFamily;
use super::journal::{FileJournal, KnownFile};

pub struct SimilarFiles {
    listing: Mutex<FileListing>,
    journal: Option<Mutex<FileJournal>>,
}

#[derive(Default)]
struct FileListing {
    /// The second part of each key counts additions.
    by_family: BTreeMap<(FileFamily, u64), Arc<KnownFile>>,
    by_age: BTreeMap<u64, FileFamily>,
    added: u64,
    /// The additions before this one are in the journal.
    saved: u64,
}

impl SimilarFiles {
    /// Blocks.
    pub fn open(state_dir: Option<&Path>) -> Self {
        let mut listing = FileListing::default();
        let journal = state_dir.map(|it| FileJournal::open(it, |file| listing.add(file)).into());
        listing.saved = listing.added;
        Self {
            listing: listing.into(),
            journal,
        }
    }

    pub fn add(&self, file: KnownFile) {
        self.listing.lock().add(file);
    }

    /// The newest first.
    pub fn family(&self, family: FileFamily) -> Vec<Arc<KnownFile>> {
        let listing = self.listing.lock();
        listing
            .family(family)
            .rev()
            .map(|it| it.1.clone())
            .collect()
    }

    /// Writes the additions since the last call to `state_dir`. Blocks.
    pub fn save(&self) {
        let Some(mut journal) = self.journal.as_ref().map(Mutex::lock) else {
            return;
        };
        let must_compact = journal.line_count() > 2 * MAX_FILES;
        let mut listing = self.listing.lock();
        let files = listing.added_since(if must_compact { 0 } else { listing.saved });
        listing.saved = listing.added;
        drop(listing);
        match must_compact {
            true => journal.replace(&files),
            false => journal.append(&files),
        }
    }
}

impl FileListing {
    fn add(&mut self, file: KnownFile) {
        if file.path.len() + file.key.len() > MAX_NAMES_LEN {
            return;
        }
        let ages = || self.family(file.family);
        let same = ages().find(|(_, old)| old.path == file.path && old.key == file.key);
        let excess = same.or_else(|| ages().nth_back(MAX_FAMILY_SIZE - 1));
        let oldest = || {
            self.by_age
                .keys()
                .next()
                .filter(|_| self.by_age.len() >= MAX_FILES)
        };
        if let Some(age) = excess.map(|(age, _)| age).or_else(|| oldest().copied())
            && let Some(family) = self.by_age.remove(&age)
        {
            self.by_family.remove(&(family, age));
        }
        self.by_age.insert(self.added, file.family);
        self.by_family
            .insert((file.family, self.added), file.into());
        self.added += 1;
    }

    fn family(
        &self,
        family: FileFamily,
    ) -> impl DoubleEndedIterator<Item = (u64, &Arc<KnownFile>)> {
        let members = self.by_family.range((family, 0)..=(family, u64::MAX));
        members.map(|((_, age), file)| (*age, file))
    }

    fn added_since(&self, age: u64) -> Vec<Arc<KnownFile>> {
        let added = self.by_age.range(age..);
        (added.map(|(&age, &family)| self.by_family[&(family, age)].clone())).collect()
    }
}

pub const MAX_FILES: usize = 50_000;
/// The blobs of one repository are one family.
pub const MAX_FAMILY_SIZE: usize = 256;
const MAX_NAMES_LEN: usize = 1024;
