//! Keeps the mirrors' records in a file: a line with the format's version, then one for each change.
//!
//! Invariant: the file is at most about twice the size of the records that hold. A line that is
//! damaged costs only itself.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;

use super::MAX_RECORD_LEN;

pub struct RecordJournal {
    path: PathBuf,
    pending: Mutex<String>,
    /// Whether the file lacks changes, or is of another version. The lock orders the writers.
    must_rewrite: Mutex<bool>,
}

impl RecordJournal {
    pub fn new(state_dir: &Path) -> Self {
        Self {
            path: state_dir.join("mirror-records"),
            pending: Mutex::default(),
            must_rewrite: Mutex::new(false),
        }
    }

    pub fn read(&self, mut apply: impl FnMut(&str)) {
        let mut read = || {
            let (mut file, mut line) = (BufReader::new(File::open(&self.path)?), Vec::new());
            let mut next_line = |line: &mut Vec<u8>| {
                line.clear();
                (file.by_ref().take(MAX_RECORD_LEN as u64 + 1)).read_until(b'\n', line)
            };
            next_line(&mut line)?;
            if line.trim_ascii_end() != HEADER.as_bytes() {
                return Err(io::Error::other("it is damaged, or of a later version"));
            }
            while next_line(&mut line)? > 0 {
                apply(&String::from_utf8_lossy(&line));
            }
            Ok(())
        };
        if let Err(error) = read()
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!("starting without {}: {error}", self.path.display());
            *self.must_rewrite.lock() = true;
        }
    }

    pub fn append(&self, line: &str) {
        let mut pending = self.pending.lock();
        // With the break first, a line that a crash cut short does not spoil the next.
        if pending.len() < MAX_PENDING {
            pending.extend(["\n", line]);
        }
    }

    /// Appends the pending changes, or writes `all` the records, which take about `size` bytes.
    pub fn flush(&self, size: u64, all: impl Iterator<Item = String>) {
        let mut must_rewrite = self.must_rewrite.lock();
        let pending = std::mem::take(&mut *self.pending.lock());
        if pending.is_empty() {
            return;
        }
        let length = fs::metadata(&self.path).map(|it| it.len());
        let can_append = !*must_rewrite
            && pending.len() < MAX_PENDING
            && length.is_ok_and(|length| length < size.max(MIN_REWRITE_LEN));
        let written = match can_append {
            true => (OpenOptions::new().append(true).open(&self.path))
                .and_then(|mut file| file.write_all(pending.as_bytes())),
            false => self.rewrite(all),
        };
        if let (Err(error), false) = (&written, *must_rewrite) {
            tracing::warn!("cannot write {}: {error}", self.path.display());
        }
        *must_rewrite = written.is_err();
    }

    fn rewrite(&self, all: impl Iterator<Item = String>) -> io::Result<()> {
        let temporary = self.path.with_extension("new");
        let mut options = OpenOptions::new();
        let options = options.write(true).create(true).truncate(true).mode(0o600);
        let mut file = BufWriter::new(options.open(&temporary)?);
        file.write_all(HEADER.as_bytes())?;
        for line in all {
            write!(file, "\n{line}")?;
        }
        file.into_inner()?.sync_data()?;
        fs::rename(temporary, &self.path)
    }
}

const HEADER: &str = "farthing mirror records 1";
const MAX_PENDING: usize = 8 << 20;
const MIN_REWRITE_LEN: u64 = 1 << 20;
