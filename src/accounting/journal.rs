//! Keeps each period's ledger in a file of its own, in `state_dir/ledger`.
//!
//! A file is JSON lines: the whole ledger with the format's version, then one merge patch for each
//! write. Invariant: a crash at any point loses only the write in progress. A torn patch is
//! ignored, since half an object does not parse. A file that has grown long is compacted: rewritten
//! under a temporary name, then renamed.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, Write};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use super::merge_patch;
use crate::billing::{Chargeback, Ledger};

#[derive(Debug, thiserror::Error)]
pub enum LedgerError {
    #[error("another farthing process is using {}; stop it, or give each its own `state_dir`", .0.display())]
    InUse(PathBuf),
    #[error("cannot read or write the ledger in {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("{} is in ledger format {version}, which this version of farthing is too old to read; upgrade it", path.display())]
    TooNew { path: PathBuf, version: u64 },
    #[error("{} is not a readable ledger ({cause}); restore it, or move it away to count from zero", path.display())]
    Corrupt {
        path: PathBuf,
        cause: serde_json::Error,
    },
    #[error("the ledger has no period that starts in {0:?}; write the month like 2026-11")]
    NoSuchPeriod(String),
}

impl LedgerError {
    pub(super) fn is_out_of_space(&self) -> bool {
        use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
        matches!(self, Self::Io { cause, .. }
            if matches!(cause.kind(), StorageFull | QuotaExceeded | FileTooLarge))
    }
}

pub struct Journal {
    state_dir: PathBuf,
    folder: PathBuf,
    /// The OS releases this lock when the process ends, even after a crash. Each write takes it if
    /// it is not yet held: a full disk may have had no room for its file.
    lock: Option<File>,
    /// Whether an upgrade has handed the files to another process.
    is_released: bool,
    /// `None` until a write has succeeded, and again after one has failed.
    open: Option<JournalFile>,
    failing: bool,
}

struct JournalFile {
    file: File,
    /// The ledger that the file holds, without its chargeback rows, and the same as JSON.
    ledger: Ledger,
    json: Value,
    chargeback: Chargeback,
    /// The bytes that may be appended before the file is compacted.
    append_budget: usize,
    is_synced: bool,
    syncing: Option<JoinHandle<io::Result<()>>>,
}

impl Journal {
    pub fn open(state_dir: &Path) -> Result<Self, LedgerError> {
        let mut journal = Self {
            state_dir: state_dir.to_owned(),
            folder: state_dir.join("ledger"),
            lock: None,
            is_released: false,
            open: None,
            failing: false,
        };
        match journal.lock() {
            Err(error) if !error.is_out_of_space() => Err(error),
            _ => Ok(journal),
        }
    }

    fn lock(&mut self) -> Result<(), LedgerError> {
        if self.lock.is_some() {
            return Ok(());
        }
        let (state_dir, folder) = (&self.state_dir, &self.folder);
        fs::create_dir_all(state_dir).map_err(io_error_at(state_dir))?;
        // Owner only: the ledger names clients and the hosts that they visited.
        let made = DirBuilder::new().recursive(true).mode(0o700).create(folder);
        made.map_err(io_error_at(folder))?;
        let path = folder.join("lock");
        let lock = File::create(&path).map_err(io_error_at(&path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => LedgerError::InUse(state_dir.to_owned()),
            TryLockError::Error(cause) => LedgerError::Io { path, cause },
        })?;
        self.lock = Some(lock);
        Ok(())
    }

    /// Unlocks the folder, and writes nothing until [`Self::reclaim`].
    pub fn release(&mut self) {
        // A child process that has not yet reached `exec` would keep a closed file locked.
        let _ = self.lock.take().map(|lock| lock.unlock());
        (self.open, self.is_released) = (None, true);
    }

    pub fn reclaim(&mut self) {
        self.is_released = false;
    }

    /// The last ledger that had begun by `now`.
    pub fn latest(&self, now: Timestamp) -> Result<Option<Ledger>, LedgerError> {
        self.find(|ledger| ledger.covers(now) || ledger.period.end <= now)
    }

    /// The most recent ledger for which `wanted` is true.
    pub fn find(&self, wanted: impl Fn(&Ledger) -> bool) -> Result<Option<Ledger>, LedgerError> {
        let entries = match fs::read_dir(&self.folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            entries => entries.and_then(Iterator::collect::<io::Result<Vec<_>>>),
        };
        let mut paths: Vec<_> = entries
            .map_err(io_error_at(&self.folder))?
            .iter()
            .map(fs::DirEntry::path)
            .collect();
        paths.retain(|path| {
            path.extension()
                .is_some_and(|extension| extension == "jsonl")
        });
        paths.sort();
        let mut ledgers = paths.iter().rev().map(|path| read(path));
        ledgers
            .find(|ledger| ledger.as_ref().map_or(true, &wanted))
            .transpose()
    }

    /// Logs only the first of consecutive failures, and the recovery.
    pub fn write_or_warn(&mut self, ledger: Ledger) {
        let written = self.write(ledger);
        match (&written, self.failing) {
            (Err(error), false) => tracing::warn!("{error}; accounting continues in memory"),
            (Ok(()), true) => tracing::info!("the ledger is being written again"),
            _ => {}
        }
        self.failing = written.is_err();
    }

    /// Returns once the ledger is on the disk.
    pub fn write_and_sync(&mut self, ledger: Ledger) -> Result<(), LedgerError> {
        self.write(ledger)?;
        let synced = self
            .open
            .as_ref()
            .map_or(Ok(()), |open| open.file.sync_data());
        synced.map_err(io_error_at(&self.folder))
    }

    /// Returns once the ledger would survive a process crash. The fsync runs in the background.
    fn write(&mut self, ledger: Ledger) -> Result<(), LedgerError> {
        if self.is_released {
            return Ok(());
        }
        self.lock()?;
        // The file is named after the ledger's start, which a new billing day or time zone does not
        // change.
        let name = ledger.since.strftime("%Y-%m-%dT%H%M%SZ.jsonl").to_string();
        let path = self.folder.join(name);
        let (ledger, chargeback) = ledger.split_chargeback();
        let written = match self.open.take() {
            Some(open) if open.ledger == ledger && open.chargeback == chargeback => Ok(open),
            Some(open) if open.ledger.since == ledger.since && open.append_budget > 0 => {
                open.append(ledger, chargeback)
            }
            _ => JournalFile::replace(&path, ledger, chargeback),
        };
        let written = written.and_then(JournalFile::sync_in_background);
        self.open = Some(written.map_err(io_error_at(&path))?);
        Ok(())
    }
}

impl JournalFile {
    fn replace(path: &Path, ledger: Ledger, chargeback: Chargeback) -> io::Result<Self> {
        let json = to_json(&ledger)?;
        let rows = Some(&chargeback).filter(|it| !it.is_empty());
        // Written twice, so that one corrupt line cannot lose the period.
        let text = to_line(Some(&json), rows)?.repeat(2);
        let temp_path = path.with_extension("draft");
        let mut file = File::create(&temp_path)?;
        file.write_all(text.as_bytes())?;
        file.sync_all()?;
        fs::rename(&temp_path, path)?;
        if let Some(folder) = path.parent() {
            File::open(folder)?.sync_all()?;
        }
        Ok(Self {
            file,
            ledger,
            json,
            chargeback,
            append_budget: (2 * text.len()).max(MIN_APPEND_BUDGET),
            is_synced: true,
            syncing: None,
        })
    }

    fn append(mut self, ledger: Ledger, chargeback: Chargeback) -> io::Result<Self> {
        let json = to_json(&ledger)?;
        let patch = merge_patch::diff(&self.json, &json);
        let rows = chargeback.changes_since(&self.chargeback);
        if patch.is_some() || rows.is_some() {
            let line = to_line(patch.as_ref(), rows)?;
            self.file.write_all(line.as_bytes())?;
            self.is_synced = false;
            self.append_budget = self.append_budget.saturating_sub(line.len());
        }
        (self.ledger, self.json, self.chargeback) = (ledger, json, chargeback);
        Ok(self)
    }

    /// An fsync can take many seconds on a busy disk, and the next write must not wait for it.
    fn sync_in_background(mut self) -> io::Result<Self> {
        if let Some(ended) = self.syncing.take_if(|thread| thread.is_finished()) {
            ended.join().expect("a sync does not panic")?;
        }
        if !self.is_synced && self.syncing.is_none() {
            let file = self.file.try_clone()?;
            self.syncing = Some(thread::Builder::new().spawn(move || file.sync_data())?);
            self.is_synced = true;
        }
        Ok(self)
    }
}

fn to_json(ledger: &Ledger) -> io::Result<Value> {
    let mut json = serde_json::to_value(ledger)?;
    json["version"] = VERSION.into();
    Ok(json)
}

fn to_line<T: Serialize>(rest: Option<&Value>, chargeback: Option<T>) -> io::Result<String> {
    #[derive(Serialize)]
    struct Line<'a, T> {
        #[serde(flatten)]
        rest: Option<&'a Value>,
        #[serde(skip_serializing_if = "Option::is_none")]
        chargeback: Option<T>,
    }
    Ok(serde_json::to_string(&Line { rest, chargeback })? + "\n")
}

fn read(path: &Path) -> Result<Ledger, LedgerError> {
    let bytes = fs::read(path).map_err(io_error_at(path))?;
    let (mut json, mut torn) = (Value::Null, 0);
    for line in bytes
        .split(|&byte| byte == b'\n')
        .filter(|line| !line.is_empty())
    {
        // Patches hold totals, not increments, so those after a bad line still apply.
        match serde_json::from_slice(line) {
            Ok(patch @ Value::Object(_)) => merge_patch::apply(&mut json, patch),
            _ => torn += 1,
        }
    }
    let path = path.to_owned();
    if let Some(version) = json["version"]
        .as_u64()
        .filter(|&version| version > VERSION)
    {
        return Err(LedgerError::TooNew { path, version });
    }
    if torn > 0 {
        tracing::warn!("{}: skipped {torn} incomplete line(s)", path.display());
    }
    serde_json::from_value(json).map_err(|cause| LedgerError::Corrupt { path, cause })
}

fn io_error_at(path: &Path) -> impl FnOnce(io::Error) -> LedgerError {
    let path = path.to_owned();
    |cause| LedgerError::Io { path, cause }
}

const VERSION: u64 = 1;
const MIN_APPEND_BUDGET: usize = 1 << 20;
