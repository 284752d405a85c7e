//! One URL under a name.

use http::Uri;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::{Name, Sha256Hash};

/// A name, a path and a query: what a signature ties a response to.
#[derive(Clone, Debug, Eq, Hash, PartialEq)]
pub struct Resource {
    pub name: Name,
    /// The path and query, in ASCII. It starts with a slash.
    target: String,
}

impl Resource {
    /// Takes the path and query of `uri`, whatever its host.
    pub fn new(name: Name, uri: &Uri) -> Self {
        let path = uri.path().strip_prefix('/').unwrap_or(uri.path());
        let target = match uri.query() {
            Some(query) if !query.is_empty() => format!("/{path}?{query}"),
            _ => format!("/{path}"),
        };
        let target = utf8_percent_encode(&target, CONTROLS).to_string();
        Self { name, target }
    }

    pub fn target(&self) -> &str {
        &self.target
    }

    pub fn path(&self) -> &str {
        self.split().0
    }

    /// The query with its question mark, or nothing.
    pub fn query(&self) -> &str {
        self.split().1
    }

    /// The last segment of the path, as a name that is safe for a local file.
    pub fn file_name(&self) -> String {
        let segment = self.path().rsplit('/').next().unwrap_or_default();
        let decoded = percent_encoding::percent_decode_str(segment).decode_utf8_lossy();
        let safe = decoded.replace(|c: char| c.is_control() || c == '/' || c == '\\', "_");
        match safe.trim_start_matches('.') {
            "" => "index.html".to_owned(),
            name => name.to_owned(),
        }
    }

    /// Where the Metalink document for one version of this resource is. The digest is in the
    /// path so that no cache pairs a body with another version's document.
    pub fn metalink(&self, digest: &Sha256Hash) -> Self {
        let (path, query) = self.split();
        self.with_target(format!("{METALINKS}{digest}{path}{EXTENSION}{query}"))
    }

    /// The inverse of [`Self::metalink`].
    pub fn described_by_metalink(&self) -> Option<(Self, Sha256Hash)> {
        let (path, query) = self.split();
        let inner = path.strip_prefix(METALINKS)?.strip_suffix(EXTENSION)?;
        let (digest, path) = inner.split_once('/')?;
        let digest = Sha256Hash::from_hex(digest)?;
        Some((self.with_target(format!("/{path}{query}")), digest))
    }

    fn with_target(&self, target: String) -> Self {
        let name = self.name.clone();
        Self { name, target }
    }

    fn split(&self) -> (&str, &str) {
        let end = self.target.find('?').unwrap_or(self.target.len());
        self.target.split_at(end)
    }
}

const METALINKS: &str = "/.well-known/idicn/";
const EXTENSION: &str = ".meta4";
