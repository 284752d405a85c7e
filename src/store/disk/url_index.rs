//! Finds the lines of the URL file whose URLs start with a prefix.
//!
//! It is a two-level B-tree whose keys stay in the file. Memory holds the position of each line,
//! and the lowest URL of each page of lines.
//!
//! Invariant: a line is in the last page whose key is not above the line's own.

use std::collections::BTreeMap;
use std::io;

use super::format::file_name::Version;
use super::format::url_file::{LinePosition, UrlFile};
use crate::store::policy_items::KeyHash;

/// A page's lines are in no order.
#[derive(Default)]
pub struct UrlIndex(BTreeMap<PageKey, Vec<LinePosition>>);

/// The version is part of it, since any number of versions may share a URL.
type PageKey = (String, Version);

impl UrlIndex {
    /// Reads `file` only to split a full page.
    pub fn insert(&mut self, file: &UrlFile, key: PageKey, line: LinePosition) -> io::Result<()> {
        let Some((_, page)) = self.0.range_mut(..=&key).next_back() else {
            self.0.insert(lowest_key(""), vec![line]);
            return Ok(());
        };
        page.push(line);
        if page.len() < MAX_PAGE_LEN {
            return Ok(());
        }
        let lines = page.iter().map(|&line| Ok((file.read(line)?, line)));
        let mut lines = lines.collect::<io::Result<BTreeMap<_, _>>>()?;
        // A version that is stored again and again has many lines, of which this keeps one.
        let middle = lines.keys().nth(MAX_PAGE_LEN / 2).cloned();
        let upper = middle.map(|middle| (lines.split_off(&middle), middle));
        *page = lines.into_values().collect();
        if let Some((lines, key)) = upper {
            self.0.insert(key, lines.into_values().collect());
        }
        Ok(())
    }

    /// The lines whose URL starts with `prefix`, and at most two pages of others.
    pub fn near<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = LinePosition> + 'a {
        let before = self.0.range(..lowest_key(prefix)).next_back();
        let within = self.0.range(lowest_key(prefix)..);
        let within = within.take_while(move |((url, _), _)| url.starts_with(prefix));
        let pages = before.into_iter().chain(within);
        pages.flat_map(|(_, page)| page).copied()
    }
}

fn lowest_key(url: &str) -> PageKey {
    let (key, serial) = (KeyHash(0), 0);
    (url.to_owned(), Version { key, serial })
}

const MAX_PAGE_LEN: usize = 128;

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use rand::rngs::SmallRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn a_search_reads_every_match_and_at_most_two_pages_more() {
        let path = tempfile::NamedTempFile::new().unwrap();
        let (mut file, mut index) = (UrlFile::open(path.path()).unwrap(), UrlIndex::default());
        let (mut random, mut all) = (SmallRng::seed_from_u64(1), Vec::new());
        for n in 0..20_000 {
            let (url, serial) = match n % 10 {
                0 => ("/search?".to_owned(), n),
                1 => ("/again".to_owned(), 1),
                2 => (format!("/rising/{n:05}"), n),
                _ => (format!("/{}", random.random_range(0..100_000)), n),
            };
            let key = KeyHash(1);
            let entry = (url, Version { key, serial });
            let line = file.append(entry.1, &entry.0).unwrap();
            index.insert(&file, entry.clone(), line).unwrap();
            all.push(entry);
        }

        for prefix in [
            "",
            "/",
            "/1",
            "/777",
            "/again",
            "/rising/01",
            "/search?",
            "/none",
            "~",
        ] {
            let is_match = |(url, _): &&PageKey| url.starts_with(prefix);
            let expected: BTreeSet<_> = all.iter().filter(is_match).collect();
            let read: Vec<_> = index
                .near(prefix)
                .map(|it| file.read(it).unwrap())
                .collect();
            let found: Vec<_> = read.iter().filter(is_match).collect();
            assert!(read.len() - found.len() <= 2 * MAX_PAGE_LEN, "{prefix}");
            assert_eq!(BTreeSet::from_iter(found), expected, "{prefix}");
        }
    }
}
