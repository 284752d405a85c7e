//! The words in which a preset is written.

use super::pattern;

#[derive(Debug)]
pub struct Preset {
    pub name: &'static str,
    /// The first that matches applies. Other paths are relayed, and never stored.
    pub(super) rules: &'static [Rule],
    /// Whether clients sign fields of their requests, `Host` among them.
    pub is_signed: bool,
    /// Whether access is granted to all the paths that differ only in their last two segments.
    pub(super) has_repositories: bool,
    /// A query parameter by which a client says that the copy it was given is bad.
    pub(super) refetch: Option<&'static str>,
    /// Query parameters and fields whose requests are relayed, and never stored.
    pub(super) relayed_with: &'static [&'static str],
    /// Fields that would lead a client round the cache. They are dropped from responses.
    pub(super) dropped: &'static [&'static str],
}

#[derive(Debug)]
pub struct Rule {
    /// See [`pattern::matches`].
    pub paths: &'static [&'static str],
    pub keep: Keep,
    pub naming: Naming,
    /// Whether redirects are followed inside the proxy.
    pub follows: bool,
    /// Whether the answer depends on `Accept`, even if the origin does not say so.
    pub negotiated: bool,
    /// Places in a JSON body, as patterns of keys. With any, an HTML body's links are rewritten too.
    pub edits: &'static [(&'static str, Edit)],
}

/// When a stored copy may be served.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Keep {
    Never,
    /// Once a conditional request shows that it is unchanged.
    Revalidated,
    /// Once a `HEAD` does, which also works behind a redirect and under a registry's pull limit.
    Checked,
    Forever,
}

/// What identifies the bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Naming {
    Url,
    /// The URL, whose last segment is their digest.
    UrlWithDigest,
    /// That digest alone, wherever on the host it is asked for.
    Digest,
    /// The path, on all the hosts of the origin and with any query.
    Path,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Edit {
    /// The URL of a file, which is made to lead through the cache.
    Link,
    /// The same for the start of many URLs.
    Prefix,
    Null,
}

impl Preset {
    pub(super) fn rule(&self, path: &str) -> &'static Rule {
        let applies = |rule: &&Rule| rule.paths.iter().any(|it| pattern::matches(it, path));
        self.rules.iter().find(applies).unwrap_or(&RELAYED)
    }

    pub(super) fn is_file(&self, reference: &str) -> bool {
        let path = reference.split(['?', '#']).next().unwrap_or_default();
        self.rule(path.trim()).keep == Keep::Forever
    }

    pub fn rewrites_links(&self) -> bool {
        let mut edits = self.rules.iter().flat_map(|rule| rule.edits);
        edits.any(|&(_, edit)| edit != Edit::Null)
    }
}

pub const RELAYED: Rule = Rule {
    paths: &["**"],
    keep: Keep::Never,
    naming: Naming::Url,
    follows: false,
    negotiated: false,
    edits: &[],
};
