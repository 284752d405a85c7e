//! Resolves the links of one index to the URLs that clients will ask for, and collects them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::http_cache::RequestUrl;
use crate::presets::digest::ContentDigest;
use crate::presets::links::MirrorUrls;
use crate::presets::mirror_rule::MirrorRule;
use crate::presets::preset::Preset;

pub struct IndexSite {
    /// For a Cargo index: the registry's `config.json`.
    pub cargo_config: Option<CargoConfig>,
    /// Whether the proxy logs in to the upstream itself, so that clients need no token.
    pub holds_credentials: bool,
    pub(super) preset: Arc<Preset>,
    pub(super) entries: Vec<IndexEntry>,
    /// The index's own digest, and the ending that its compression gives its name.
    pub(super) digest: Option<ContentDigest>,
    pub(super) extension: &'static str,
    urls: MirrorUrls,
    /// Where the index really is. `None` in forward mode, where no link is rewritten.
    upstream_page: Option<RequestUrl>,
}

/// Something that an index says.
#[derive(Debug, PartialEq)]
pub enum IndexEntry {
    File {
        /// As a client will ask for it.
        url: RequestUrl,
        digest: Option<ContentDigest>,
        /// The entry holds only while the index at this URL is known to have this digest.
        listed_in: Option<(RequestUrl, ContentDigest)>,
    },
    CargoConfig(CargoConfig),
}

/// A Cargo registry's `config.json`.
#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct CargoConfig {
    /// The template of download URLs, as clients are given it.
    pub dl: String,
    /// Whether Cargo sends its token with downloads, to whichever host they are on.
    #[serde(default, rename = "auth-required")]
    pub auth_required: bool,
}

impl IndexSite {
    pub fn new(rule: &MirrorRule, urls: MirrorUrls, is_forward: bool) -> Self {
        Self {
            cargo_config: None,
            holds_credentials: false,
            preset: rule.preset.clone(),
            entries: Vec::new(),
            digest: rule.digest.clone(),
            extension: "",
            upstream_page: (!is_forward).then(|| urls.upstream_url(rule.external_url.as_ref())),
            urls,
        }
    }

    /// The index's URL, as the client asked for it.
    pub(super) fn page(&self) -> &RequestUrl {
        &self.urls.target
    }

    /// The URL that relative links were written for.
    pub(super) fn link_base(&self) -> &RequestUrl {
        self.upstream_page.as_ref().unwrap_or(self.page())
    }

    /// The replacement for a link. `None` if it needs no change.
    pub(super) fn rewrite(&self, reference: &str, is_prefix: bool) -> Option<String> {
        (self.urls).rewrite_url(self.upstream_page.as_ref()?, reference, is_prefix)
    }

    /// Notes the file that a client will reach by `reference`, and its `.metadata` (PEP 658).
    pub(super) fn add_file(
        &mut self,
        reference: &str,
        digest: Option<ContentDigest>,
        metadata_digest: Option<ContentDigest>,
    ) {
        let url = self.page().join(reference.trim());
        let Some(url) = url.filter(|url| url != self.page()) else {
            return;
        };
        let metadata = metadata_digest.and_then(|digest| {
            let query = &url.path_and_query()[url.path().len()..];
            let url = url.join(&format!("{}.metadata{query}", url.path()))?;
            Some((url, Some(digest)))
        });
        for (url, digest) in [(url, digest)].into_iter().chain(metadata) {
            let listed_in = None;
            self.entries.push(IndexEntry::File {
                url,
                digest,
                listed_in,
            });
        }
    }
}
