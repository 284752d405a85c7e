//! Keeps the list of known files across restarts: one JSON object a line, the oldest first.
//!
//! The format's version is in the file's name. A line that cannot be read is skipped, since losing
//! one costs at most a delta.

use std::fs::{File, OpenOptions};
use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::file_name::FileFamily;

pub struct FileJournal {
    path: PathBuf,
    line_count: usize,
    has_warned: bool,
}

/// One line of the journal.
#[derive(Debug, Deserialize, PartialEq, Serialize)]
pub struct KnownFile {
    pub family: FileFamily,
    pub path: String,
    pub key: String,
    /// A keyed hash of the credentials that it was last fetched with.
    pub credentials: u64,
}

impl FileJournal {
    /// Passes each saved file to `restore`.
    pub fn open(state_dir: &Path, mut restore: impl FnMut(KnownFile)) -> Self {
        let (path, mut line_count) = (state_dir.join(FILE_NAME), 0);
        if let Ok(file) = File::open(&path) {
            let lines = BufReader::new(file).split(b'\n').map_while(Result::ok);
            for line in lines.filter(|line| !line.is_empty()) {
                line_count += 1;
                serde_json::from_slice(&line)
                    .into_iter()
                    .for_each(&mut restore);
            }
        }
        Self {
            path,
            line_count,
            has_warned: false,
        }
    }

    pub fn line_count(&self) -> usize {
        self.line_count
    }

    pub fn append(&mut self, files: &[Arc<KnownFile>]) {
        if !files.is_empty() {
            self.line_count += files.len();
            self.warn_once(write(&self.path, OpenOptions::new().append(true), files));
        }
    }

    pub fn replace(&mut self, files: &[Arc<KnownFile>]) {
        self.line_count = files.len();
        let new = self.path.with_extension("new");
        let written = write(&new, OpenOptions::new().write(true).truncate(true), files);
        self.warn_once(written.and_then(|()| std::fs::rename(&new, &self.path)));
    }

    fn warn_once(&mut self, outcome: io::Result<()>) {
        if let Err(error) = outcome
            && !std::mem::replace(&mut self.has_warned, true)
        {
            let path = self.path.display();
            tracing::warn!("cannot write {path}, so a restart will lose some deltas: {error}");
        }
    }
}

fn write(path: &Path, options: &mut OpenOptions, files: &[Arc<KnownFile>]) -> io::Result<()> {
    let mut text = Vec::new();
    for file in files {
        // The line break comes first, to end a line that a crash cut short.
        text.push(b'\n');
        serde_json::to_writer(&mut text, file)?;
    }
    options
        .create(true)
        .mode(0o600)
        .open(path)?
        .write_all(&text)
}

pub const FILE_NAME: &str = "similar-files-1.jsonl";
