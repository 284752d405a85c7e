//! A file that lists the URL of each version on disk, so that a purge by prefix need not open the
//! files of those that do not match. All of this blocks.
//!
//! The first line is `farthing urls 1`. Each other line is `CHECKSUM KEY-SERIAL URL`, with the
//! numbers in hexadecimal. The checksum is the XXH3 of the rest of the line.
//!
//! Invariant: the list only ever rules versions out, and a version's URL never changes. A line that
//! is lost or corrupt therefore costs a purge time, and nothing else.

use std::fs::File;
use std::io::{self, BufRead, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use foldhash::HashSet;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::format::file_name::Version;
use crate::store::policy_items::KeyHash;

pub struct UrlList {
    path: PathBuf,
    /// About how many lines the file has, once that has been counted.
    lines: Mutex<Option<usize>>,
}

impl UrlList {
    pub fn new(path: PathBuf) -> Self {
        let lines = Mutex::default();
        Self { path, lines }
    }

    pub fn add(&self, version: Version, url: &str) -> io::Result<()> {
        let mut lines = self.lines.lock();
        let mut file = (File::options().append(true).create(true).mode(0o600)).open(&self.path)?;
        let header = if file.metadata()?.len() == 0 {
            HEADER
        } else {
            ""
        };
        lines.iter_mut().for_each(|lines| *lines += 1);
        file.write_all([header, &line(version, url)].concat().as_bytes())
    }

    /// The listed versions whose URL `is_chosen`.
    pub fn select(&self, is_chosen: impl Fn(&str) -> bool) -> HashSet<Version> {
        let mut chosen = HashSet::default();
        self.for_each(|version, url| chosen.extend(is_chosen(url).then_some(version)));
        chosen
    }

    /// Rewrites the file without the versions that are gone, once they are most of it. There are at
    /// most `live` others.
    pub fn compact_if_due(&self, live: usize, is_live: impl Fn(Version) -> bool) -> io::Result<()> {
        let mut lines = self.lines.lock();
        let count = lines.get_or_insert_with(|| self.for_each(|_, _| ()));
        if *count <= 2 * live + MIN_COMPACTED_LINES {
            return Ok(());
        }
        *count = 0;
        let temporary = tempfile::NamedTempFile::new_in(self.path.with_file_name("."))?;
        let mut out = BufWriter::new(temporary.as_file());
        let (mut written, mut seen) = (out.write_all(HEADER.as_bytes()), HashSet::default());
        self.for_each(|version, url| {
            if written.is_ok() && is_live(version) && seen.insert(version) {
                written = out.write_all(line(version, url).as_bytes());
            }
        });
        written.and_then(|()| out.flush())?;
        drop(out);
        *count = seen.len();
        Ok(temporary.persist(&self.path).map(drop)?)
    }

    /// Returns the number of lines, valid or not.
    fn for_each(&self, mut visit: impl FnMut(Version, &str)) -> usize {
        let Ok(file) = File::open(&self.path) else {
            return 0;
        };
        let (mut file, mut line, mut count) =
            (BufReader::with_capacity(1 << 16, file), Vec::new(), 0);
        while let Ok(1..) = (&mut file).take(MAX_LINE_LEN).read_until(b'\n', &mut line) {
            if let Some((version, url)) = parse(&line) {
                visit(version, url);
            }
            line.clear();
            count += 1;
        }
        count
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
const MIN_COMPACTED_LINES: usize = 10_000;
const MAX_LINE_LEN: u64 = 128 * 1024;

#[cfg(test)]
mod tests {
    use super::*;

    fn version(serial: u64) -> Version {
        let key = KeyHash(1);
        Version { key, serial }
    }

    #[test]
    fn format_1_is_read_and_damaged_lines_are_skipped() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let intact = "16b17b590a28686e 0000000000000001-0000000000000002 http://a.example/b\n";
        let damaged = intact.replace("2 http", "3 http");
        std::fs::write(
            &file,
            ["farthing urls 1\n", &damaged, intact, &intact[..40]].concat(),
        )
        .unwrap();
        let list = UrlList::new(file.path().into());
        let chosen = list.select(|url| url == "http://a.example/b");
        assert_eq!(chosen, HashSet::from_iter([version(2)]));
    }

    #[test]
    fn the_file_stays_in_proportion_to_what_is_stored() {
        let folder = tempfile::tempdir().unwrap();
        let list = UrlList::new(folder.path().join("urls"));
        for serial in 0..3 * MIN_COMPACTED_LINES as u64 {
            list.add(version(serial), "http://a.example/").unwrap();
            let is_live = |it: Version| it.serial == 0 || it.serial == serial;
            list.compact_if_due(2, is_live).unwrap();
        }
        let listed = list.select(|_| true);
        assert!(listed.contains(&version(0)) && listed.len() <= MIN_COMPACTED_LINES + 5);
    }
}
