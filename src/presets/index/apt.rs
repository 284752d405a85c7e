//! Reads the digests in a Debian archive's `Release`, `Packages` and patch indexes.

use std::collections::BTreeMap;

use super::site::{IndexEntry, IndexSite};
use crate::http_cache::RequestUrl;
use crate::presets::digest::ContentDigest;

/// Finds the digests of the `Packages` files in a `Release`, or of the downloads in an index of
/// patches, which has the same form. Like apt, it takes the strongest of each.
#[derive(Default)]
pub struct ReleaseScanner {
    /// The name of the field being read, such as `SHA256`.
    field: String,
    files: BTreeMap<String, ContentDigest>,
}

impl ReleaseScanner {
    pub fn read_line(&mut self, line: &str, site: &mut IndexSite) {
        if line.is_empty() {
            for (path, digest) in std::mem::take(&mut self.files) {
                site.add_file(&format!("./{path}"), Some(digest), None);
            }
        } else if !line.starts_with(' ') {
            self.field = line.trim_end_matches(':').to_owned();
        } else if let [hex, _size, path] = line.split_whitespace().collect::<Vec<_>>()[..]
            && let Some(algorithm) = self.algorithm_for(path)
            && let Some(digest) = ContentDigest::from_hex(algorithm, hex)
            && self.files.get(path).is_none_or(|known| *known < digest)
            && self.files.len() < MAX_LISTED_INDEXES
        {
            self.files.insert(path.to_owned(), digest);
        }
    }

    /// `None` if the file is not one whose digest is wanted.
    fn algorithm_for(&self, path: &str) -> Option<&str> {
        let is_list = path.rsplit('/').next()?.starts_with("Packages");
        (self.field.strip_suffix("-Download")).or(is_list.then_some(&self.field))
    }
}

#[derive(Default)]
pub struct PackagesScanner {
    filename: Option<String>,
    digest: Option<ContentDigest>,
}

impl PackagesScanner {
    pub fn read_line(&mut self, line: &str, site: &mut IndexSite) {
        if let Some(filename) = line.strip_prefix("Filename:") {
            self.filename = Some(filename.trim().to_owned());
        } else if let Some(hex) = line.strip_prefix("SHA256:") {
            self.digest = ContentDigest::from_hex("sha256", hex.trim());
        } else if let Some(hex) = line
            .strip_prefix("SHA512:")
            .filter(|_| self.digest.is_none())
        {
            self.digest = ContentDigest::from_hex("sha512", hex.trim());
        } else if line.is_empty()
            && let (Some(filename), digest @ Some(_)) = (self.filename.take(), self.digest.take())
            && let Some(url) = package_url(site.page(), &filename)
        {
            // A client may bring its list up to date with patches, which are not read here. So
            // this entry must lapse when a new `Release` names another `Packages`.
            let listed_in = named_url(site).zip(site.digest.clone());
            site.entries.push(IndexEntry::File {
                url,
                digest,
                listed_in,
            });
        }
    }
}

/// `Filename` is relative to the archive's root. A flat archive has its index there.
fn package_url(index: &RequestUrl, filename: &str) -> Option<RequestUrl> {
    let path = index.path();
    let (root, _) = path.rsplit_once("/dists/").or(path.rsplit_once('/'))?;
    index.join(&format!("{root}/{filename}"))
}

/// The URL that `Release` gives to this `Packages`, which may have been asked for by its hash.
fn named_url(site: &IndexSite) -> Option<RequestUrl> {
    match site.page().path().rsplit_once("/by-hash/") {
        Some((folder, _)) => site
            .page()
            .join(&format!("{folder}/Packages{}", site.extension)),
        None => Some(site.page().clone()),
    }
}

/// Debian lists about 300.
const MAX_LISTED_INDEXES: usize = 4096;
