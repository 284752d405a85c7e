//! Where a download is written.
//!
//! Invariant: a file gets its name only when all of it is verified. Until then it is `NAME.part`,
//! which the next run checks again and continues.

use std::fs::{self, File};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use crate::signed::wire::{PieceLayout, PieceList};

pub struct OutputFile {
    file: File,
    path: PathBuf,
    /// The `.part` file. `None` for a pipe or a device, which is written directly.
    part: Option<PathBuf>,
}

impl OutputFile {
    /// A file is replaced only if `chosen` names it.
    pub fn open(chosen: Option<&Path>, default: &str) -> anyhow::Result<Self> {
        let path = match chosen {
            Some(folder) if folder.is_dir() => folder.join(default),
            Some(path) => path.to_owned(),
            None => Path::new(".").join(default),
        };
        let shown = path.display().to_string();
        let is_free = chosen == Some(&path) || !path.exists();
        ensure!(
            is_free,
            "{shown} exists; to replace it, name it with --output"
        );
        Self::at(path).with_context(|| format!("cannot write {shown}"))
    }

    fn at(path: PathBuf) -> anyhow::Result<Self> {
        // For a symlink, replace the file that it points to.
        let target = path.is_symlink().then(|| path.canonicalize().ok());
        let path = target.flatten().unwrap_or(path);
        let (file, part) = if path == Path::new("-") {
            (io::stdout().as_fd().try_clone_to_owned()?.into(), None)
        } else if fs::metadata(&path).is_ok_and(|found| !found.is_file()) {
            (File::create(&path)?, None)
        } else {
            let part = path.with_added_extension("part");
            let file = File::options()
                .read(true)
                .write(true)
                .create(true)
                .truncate(false)
                .open(&part)?;
            file.try_lock()
                .map_err(|_| anyhow!("another download is writing it"))?;
            (file, Some(part))
        };
        Ok(Self { file, path, part })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The offset to try resuming from: the start of the last piece that is fully or partly on
    /// disk.
    pub fn resume_offset(&self) -> io::Result<u64> {
        let existing = match self.part {
            Some(_) => self.file.metadata()?.len(),
            None => 0,
        };
        Ok(existing.saturating_sub(1) / PieceLayout::DEFAULT_LENGTH * PieceLayout::DEFAULT_LENGTH)
    }

    /// How many of the first `limit` bytes are complete pieces that match `list`.
    pub fn verified_len(&self, list: &PieceList, limit: u64) -> io::Result<u64> {
        let length = list.pieces().length();
        let mut piece = vec![0; length as usize];
        let mut offset = 0;
        while offset + length <= limit {
            self.file.read_exact_at(&mut piece, offset)?;
            if !list.verifies(offset, &[&piece]) {
                break;
            }
            offset += length;
        }
        Ok(offset)
    }

    /// Discards everything after `offset`.
    pub fn truncate(&mut self, offset: u64) -> anyhow::Result<()> {
        if self.part.is_some() {
            self.file.set_len(offset)?;
            self.file.seek(SeekFrom::End(0))?;
        }
        Ok(())
    }

    pub fn write(&mut self, bytes: &[u8]) -> anyhow::Result<()> {
        let written = self.file.write_all(bytes);
        written.with_context(|| format!("cannot write {}", self.path.display()))
    }

    pub fn finish(mut self) -> io::Result<PathBuf> {
        if let Some(part) = self.part.take() {
            self.file.sync_all()?;
            fs::rename(part, &self.path)?;
        }
        Ok(self.path.clone())
    }
}

impl Drop for OutputFile {
    fn drop(&mut self) {
        if let Some(part) = &self.part
            && self
                .file
                .metadata()
                .is_ok_and(|existing| existing.len() == 0)
        {
            // At worst an empty file is left.
            let _ = fs::remove_file(part);
        }
    }
}
