//! The file that lists the URL of each version on disk. All of this blocks.
//!
//! The first line is `farthing urls 1`. Each other line is `CHECKSUM KEY-SERIAL URL`, with the
//! numbers in hexadecimal. The checksum is the XXH3 of the rest of the line.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::path::Path;

use xxhash_rust::xxh3::xxh3_64;

use super::file::corrupt;
use super::file_name::Version;
use crate::store::policy_items::KeyHash;

pub struct UrlFile(File);

/// Where a line is, with a hash that tells it from any line that may take its place.
#[derive(Clone, Copy)]
pub struct LinePosition {
    offset: u64,
    length: u32,
    hash: u32,
}

impl LinePosition {
    fn of(line: &[u8], offset: u64) -> Self {
        Self {
            offset,
            length: line.len() as u32,
            hash: xxh3_64(line) as u32,
        }
    }
}

impl UrlFile {
    /// On a read-only disk, the file can still be read.
    pub fn open(path: &Path) -> io::Result<Self> {
        let mut options = File::options();
        options.read(true).append(true).create(true).mode(0o600);
        options.open(path).or_else(|_| File::open(path)).map(Self)
    }

    /// Whether the file has been deleted or replaced.
    pub fn is_unlinked(&self) -> bool {
        self.0.metadata().is_ok_and(|it| it.nlink() == 0)
    }

    pub fn append(&mut self, version: Version, url: &str) -> io::Result<LinePosition> {
        let is_empty = self.0.metadata()?.len() == 0;
        let (header, line) = (if is_empty { HEADER } else { "" }, line(version, url));
        self.0.write_all([header, &line].concat().as_bytes())?;
        // During an upgrade another process appends too, so only now is the offset known.
        let offset = self.0.stream_position()?.saturating_sub(line.len() as u64);
        Ok(LinePosition::of(line.as_bytes(), offset))
    }

    pub fn read(&self, position: LinePosition) -> io::Result<(String, Version)> {
        let mut line = vec![0; position.length as usize];
        self.0.read_exact_at(&mut line, position.offset)?;
        let parsed = parse(&line).filter(|_| xxh3_64(&line) as u32 == position.hash);
        let (version, url) = parsed.ok_or_else(|| corrupt("a line has changed"))?;
        Ok((url.to_owned(), version))
    }

    /// Visits the valid lines. Returns the number of lines, valid or not.
    pub fn for_each(
        &self,
        mut visit: impl FnMut(Version, &str, LinePosition) -> io::Result<()>,
    ) -> io::Result<usize> {
        let mut reader = BufReader::with_capacity(1 << 16, &self.0);
        reader.rewind()?;
        let (mut line, mut offset, mut count) = (Vec::new(), 0, 0);
        while (&mut reader)
            .take(MAX_LINE_LEN)
            .read_until(b'\n', &mut line)?
            > 0
        {
            if let Some((version, url)) = parse(&line) {
                visit(version, url, LinePosition::of(&line, offset))?;
            }
            (offset, count) = (offset + line.len() as u64, count + 1);
            line.clear();
        }
        Ok(count)
    }

    /// Replaces the file at `path` by one with the lines of this file that are `kept`.
    pub fn rewrite(&self, path: &Path, mut is_kept: impl FnMut(Version) -> bool) -> io::Result<()> {
        let temporary = tempfile::NamedTempFile::new_in(path.with_file_name("."))?;
        let mut out = BufWriter::new(temporary.as_file());
        out.write_all(HEADER.as_bytes())?;
        self.for_each(|version, url, _| match is_kept(version) {
            true => out.write_all(line(version, url).as_bytes()),
            false => Ok(()),
        })?;
        out.flush()?;
        drop(out);
        Ok(temporary.persist(path).map(drop)?)
    }
}

fn line(version: Version, url: &str) -> String {
    let rest = format!("{:016x}-{:016x} {url}", version.key.0, version.serial);
    format!("{:016x} {rest}\n", xxh3_64(rest.as_bytes()))
}

fn parse(line: &[u8]) -> Option<(Version, &str)> {
    let hex = |text| u64::from_str_radix(text, 16).ok();
    let (checksum, rest) = str::from_utf8(line)
        .ok()?
        .strip_suffix('\n')?
        .split_once(' ')?;
    let (version, url) = rest.split_once(' ')?;
    let (key, serial) = version.split_once('-')?;
    let (key, serial) = (KeyHash(hex(key)?), hex(serial)?);
    (hex(checksum)? == xxh3_64(rest.as_bytes())).then_some((Version { key, serial }, url))
}

const HEADER: &str = "farthing urls 1\n";
const MAX_LINE_LEN: u64 = 128 * 1024;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn format_1_is_read_and_damaged_lines_are_skipped() {
        let path = tempfile::NamedTempFile::new().unwrap();
        let intact = "16b17b590a28686e 0000000000000001-0000000000000002 http://a.example/b\n";
        let damaged = intact.replace("2 http", "3 http");
        let text = ["farthing urls 1\n", &damaged, intact, &intact[..40]].concat();
        std::fs::write(&path, text).unwrap();

        let (file, mut read) = (UrlFile::open(path.path()).unwrap(), Vec::new());
        let lines = file.for_each(|_, _, position| file.read(position).map(|it| read.push(it)));
        let (key, serial) = (KeyHash(1), 2);
        assert_eq!(
            read,
            [("http://a.example/b".into(), Version { key, serial })]
        );
        assert_eq!(lines.unwrap(), 4);
    }
}
