//! The types that define a preset.

use super::pattern;

#[derive(Debug)]
pub struct Preset {
    pub name: &'static str,
    /// The first matching rule applies. Other paths are passed through, and never stored.
    pub(super) rules: &'static [PathRule],
    /// Whether clients sign request headers, including `Host`.
    pub is_signed: bool,
    /// Whether access is granted to all the paths that differ only in their last two segments.
    pub(super) has_repositories: bool,
    /// A query parameter with which a client reports that the cached copy is corrupt.
    pub(super) refetch_param: Option<&'static str>,
    /// Requests with one of these query parameters or headers are passed through, and never stored.
    pub(super) pass_with: &'static [&'static str],
    /// Response headers to remove, because they would make a client bypass the cache.
    pub(super) dropped_headers: &'static [&'static str],
}

#[derive(Debug)]
pub struct PathRule {
    /// See [`pattern::matches`].
    pub paths: &'static [&'static str],
    pub cache_mode: CacheMode,
    pub key_by: KeyBy,
    /// Whether redirects are followed inside the proxy.
    pub follows_redirects: bool,
    /// Whether the response depends on `Accept`, even if the origin omits it from `Vary`.
    pub varies_by_accept: bool,
    /// Key paths to edit in a JSON body. If there are any, links in HTML are rewritten too.
    pub edits: &'static [(&'static str, JsonEdit)],
}

/// When a stored copy may be served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum CacheMode {
    Never,
    /// After a conditional request shows that it is unchanged.
    Revalidated,
    /// After a `HEAD` shows that it is unchanged. This also works behind a redirect and under a
    /// registry's pull limit.
    HeadChecked,
    Immutable,
}

/// What the cache key is made from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum KeyBy {
    Url,
    /// The URL, whose last segment is the content's digest.
    UrlWithDigest,
    /// The digest alone, shared by every path on the host.
    Digest,
    /// The path alone, shared by all of the origin's hosts. The query is ignored.
    Path,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JsonEdit {
    /// A file's URL, which is rewritten to go through the cache.
    Link,
    /// A URL prefix, which is rewritten likewise.
    Prefix,
    Null,
}

impl Preset {
    pub(super) fn rule(&self, path: &str) -> &'static PathRule {
        let applies = |rule: &&PathRule| rule.paths.iter().any(|it| pattern::matches(it, path));
        self.rules.iter().find(applies).unwrap_or(&PASS)
    }

    pub(super) fn is_file(&self, reference: &str) -> bool {
        let path = reference.split(['?', '#']).next().unwrap_or_default();
        self.rule(path.trim()).cache_mode == CacheMode::Immutable
    }

    pub fn rewrites_links(&self) -> bool {
        let mut edits = self.rules.iter().flat_map(|rule| rule.edits);
        edits.any(|&(_, edit)| edit != JsonEdit::Null)
    }
}

pub const PASS: PathRule = PathRule {
    paths: &["**"],
    cache_mode: CacheMode::Never,
    key_by: KeyBy::Url,
    follows_redirects: false,
    varies_by_accept: false,
    edits: &[],
};
