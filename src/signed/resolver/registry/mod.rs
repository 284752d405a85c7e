//! A resolver's stored records: one file for each subject.
//!
//! Invariant: a record is on disk before it is acknowledged or served. A subject is remembered
//! until every record accepted for it has expired, so none of them can be replayed.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File, TryLockError};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use jiff::{SignedDuration, Timestamp};
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};

use crate::signed::wire::{NameRecord, PrincipalId, Subject};

pub struct Registry {
    folder: PathBuf,
    entries: RwLock<BTreeMap<Subject, RegistryEntry>>,
    /// When expired entries were last removed. Locked throughout a write, so that readers of
    /// `entries` never wait for the disk.
    last_sweep: Mutex<Timestamp>,
    /// The subjects registered here since [`Self::take_unpublished`] was last called.
    unpublished: Mutex<BTreeSet<Subject>>,
    /// Keeps a second resolver out of the folder.
    _lock: File,
}

#[derive(Deserialize, Serialize)]
struct RegistryEntry {
    format: u32,
    keep_until: Timestamp,
    record: NameRecord,
}

impl Registry {
    pub fn open(state: &Path) -> Result<Self, RegistryOpenError> {
        let folder = state.join("names");
        fs::create_dir_all(&folder)?;
        File::open(state)?.sync_all()?;
        let lock = File::create(folder.join("lock"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(RegistryOpenError::InUse),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        let mut entries = BTreeMap::new();
        for file in fs::read_dir(&folder)? {
            let path = file?.path();
            if path.extension().is_some_and(|ending| ending == "json")
                && let Some(entry) = load(&path)?
            {
                entries.insert(entry.record.subject().clone(), entry);
            }
        }
        Ok(Self {
            folder,
            entries: RwLock::new(entries),
            last_sweep: Mutex::new(Timestamp::UNIX_EPOCH),
            unpublished: Mutex::default(),
            _lock: lock,
        })
    }

    /// The unexpired record for `subject`, or else for its principal.
    pub fn find(&self, subject: &Subject, now: Timestamp) -> Option<NameRecord> {
        let entries = self.entries.read();
        [subject, &Subject::every_name_of(subject.principal)]
            .into_iter()
            .filter_map(|subject| Some(&entries.get(subject)?.record))
            .find(|record| now < record.expires())
            .cloned()
    }

    /// All unexpired records.
    pub fn records(&self, now: Timestamp) -> Vec<NameRecord> {
        let entries = self.entries.read();
        let records = entries.values().map(|entry| &entry.record);
        records.filter(|it| now < it.expires()).cloned().collect()
    }

    /// The records that were registered here since the last call.
    pub fn take_unpublished(&self) -> Vec<NameRecord> {
        let subjects = std::mem::take(&mut *self.unpublished.lock());
        let entries = self.entries.read();
        let stored = subjects.iter().filter_map(|subject| entries.get(subject));
        stored.map(|entry| entry.record.clone()).collect()
    }

    /// Blocks until the record is on disk.
    pub fn insert(&self, record: NameRecord, now: Timestamp) -> Result<(), RegistrationError> {
        let subject = record.subject().clone();
        self.insert_replica(record, now)?;
        self.unpublished.lock().insert(subject);
        Ok(())
    }

    /// Like `insert`, for a record replicated from another resolver, which is not published again.
    pub fn insert_replica(
        &self,
        record: NameRecord,
        now: Timestamp,
    ) -> Result<(), RegistrationError> {
        if record.expires().duration_since(now) > MAX_RECORD_LIFETIME {
            return Err(RegistrationError::TooLong);
        }
        let mut last_sweep = self.last_sweep.lock();
        if now.duration_since(*last_sweep) >= SWEEP_INTERVAL {
            *last_sweep = now;
            self.sweep(now)?;
        }
        let subject = record.subject().clone();
        let entry = RegistryEntry {
            format: FORMAT,
            keep_until: self.admit(&record)?,
            record,
        };
        if (self.entries.read().get(&subject)).is_some_and(|stored| stored.record == entry.record) {
            return Ok(());
        }
        self.save(&entry)?;
        self.entries.write().insert(subject, entry);
        Ok(())
    }

    /// Checks that the record is not superseded and is within the limits. Returns how long to keep
    /// it.
    fn admit(&self, record: &NameRecord) -> Result<Timestamp, RegistrationError> {
        let entries = self.entries.read();
        let subject = record.subject();
        match entries.get(subject) {
            // A publisher that missed the acknowledgement sends the same record again.
            Some(stored)
                if stored.record == *record || stored.record.sequence() < record.sequence() =>
            {
                Ok(stored.keep_until.max(record.expires()))
            }
            Some(stored) => Err(RegistrationError::Superseded(stored.record.sequence())),
            None if entries.len() >= MAX_SUBJECTS => Err(RegistrationError::Full),
            None if labels(&entries, subject.principal) >= MAX_LABELS => {
                Err(RegistrationError::TooManyLabels)
            }
            None => Ok(record.expires()),
        }
    }

    fn save(&self, entry: &RegistryEntry) -> io::Result<()> {
        let temp_path = self.folder.join("draft");
        let mut file = File::create(&temp_path)?;
        file.write_all(&serde_json::to_vec_pretty(entry)?)?;
        file.sync_all()?;
        fs::rename(temp_path, self.path(entry.record.subject()))?;
        File::open(&self.folder)?.sync_all()
    }

    fn sweep(&self, now: Timestamp) -> io::Result<()> {
        let expired: Vec<_> = (self.entries.write())
            .extract_if(.., |_, entry| entry.keep_until <= now)
            .collect();
        for (subject, _) in expired {
            self.unpublished.lock().remove(&subject);
            match fs::remove_file(self.path(&subject)) {
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
                _ => {}
            }
        }
        Ok(())
    }

    fn path(&self, subject: &Subject) -> PathBuf {
        self.folder.join(format!("{subject}.json"))
    }
}

fn labels(entries: &BTreeMap<Subject, RegistryEntry>, principal: PrincipalId) -> usize {
    let from_first = entries.range(Subject::every_name_of(principal)..);
    from_first
        .take_while(|(subject, _)| subject.principal == principal)
        .count()
}

/// Skips a corrupt file, since that loses only one name until its publisher registers again.
fn load(path: &Path) -> Result<Option<RegistryEntry>, RegistryOpenError> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let bytes = fs::read(path)?;
    if let Ok(Versioned { format }) = serde_json::from_slice(&bytes)
        && format > FORMAT
    {
        return Err(RegistryOpenError::Newer(path.to_owned(), format));
    }
    Ok(serde_json::from_slice(&bytes)
        .inspect_err(|error| tracing::warn!("skipping {}: {error}", path.display()))
        .ok())
}

#[derive(Debug, thiserror::Error)]
pub enum RegistryOpenError {
    #[error("another resolver is using this folder")]
    InUse,
    #[error("{} has format {}, from a later version of farthing", .0.display(), .1)]
    Newer(PathBuf, u32),
    #[error(transparent)]
    Io(#[from] io::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum RegistrationError {
    #[error("a record at least as new is already registered, signed at {0}")]
    Superseded(Timestamp),
    #[error("a record may last at most {} days", MAX_RECORD_LIFETIME.as_hours() / 24)]
    TooLong,
    #[error("this principal has {MAX_LABELS} records here; one for P alone covers every label")]
    TooManyLabels,
    #[error("this resolver is full")]
    Full,
    #[error("cannot write the record: {0}")]
    Disk(#[from] io::Error),
}

const FORMAT: u32 = 1;
const MAX_SUBJECTS: usize = 100_000;
const MAX_LABELS: usize = 256;
const MAX_RECORD_LIFETIME: SignedDuration = SignedDuration::from_hours(400 * 24);
const SWEEP_INTERVAL: SignedDuration = SignedDuration::from_mins(1);

#[cfg(test)]
mod tests;
