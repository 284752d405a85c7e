//! One URL to prefetch, and what to look for in its body.

use anyhow::Context;

use super::locked_crate::LockedCrate;
use super::platform::Platform;
use crate::http_cache::RequestUrl;

pub struct PrefetchTask {
    pub url: RequestUrl,
    /// Set if the body is an index, to be read for more URLs.
    pub index: Option<IndexLookup>,
    /// Tried in this one's place if it fails.
    pub fallback: Option<Box<Self>>,
}

/// What to look for in an index.
pub enum IndexLookup {
    Manifest(ImagePull),
    NpmVersion(String),
    /// The names of files.
    PythonFiles(Vec<String>),
    Crates(Vec<LockedCrate>),
}

#[derive(Clone)]
pub struct ImagePull {
    /// The repository's URL on the mirror.
    pub repository: String,
    /// Empty, or the `?ns=` that chooses the registry.
    pub query: String,
    /// `None` once a manifest has been chosen from the image's index.
    pub platform: Option<Platform>,
}

impl PrefetchTask {
    pub fn new(url: &str, index: Option<IndexLookup>) -> anyhow::Result<Self> {
        Ok(Self {
            url: url.parse().with_context(|| format!("cannot use `{url}`"))?,
            index,
            fallback: None,
        })
    }
}

impl IndexLookup {
    /// What the usual client sends, since the proxy keeps a copy for each value.
    pub fn accept(&self) -> Option<&'static str> {
        match self {
            Self::NpmVersion(_) => Some("application/json"),
            Self::Manifest(_) => Some(
                "application/vnd.oci.image.index.v1+json, \
                 application/vnd.oci.image.manifest.v1+json, \
                 application/vnd.docker.distribution.manifest.list.v2+json, \
                 application/vnd.docker.distribution.manifest.v2+json",
            ),
            _ => None,
        }
    }
}

pub fn file_name(url: &str) -> String {
    let path = url.split(['?', '#']).next().unwrap_or(url);
    let name = path.rsplit('/').next().unwrap_or(path);
    percent_encoding::percent_decode_str(name)
        .decode_utf8_lossy()
        .into_owned()
}
