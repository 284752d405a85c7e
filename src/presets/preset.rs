//! A preset: the rules of one download protocol, as a `[[preset]]` table gives them.

use std::time::Duration;

use http::{HeaderName, HeaderValue};

use super::pattern::PathPattern;

#[derive(Debug)]
pub struct Preset {
    pub name: String,
    /// The first matching rule applies. Other paths are passed through, and never stored.
    pub rules: Vec<PathRule>,
    /// Whether clients sign request headers, including `Host`.
    pub is_signed: bool,
    /// Whether access is granted by repository, with tokens that even anonymous clients need.
    pub is_registry: bool,
    /// Whether several servers answer for one name, each with its own ETags.
    pub is_round_robin: bool,
    /// The characters that mean something else in a path when they are percent-encoded.
    pub keep_escaped: String,
    /// Query parameters that do not change the body.
    pub ignore_query: Vec<String>,
    /// Query parameters that are named like credentials, but are none.
    pub public_query: Vec<String>,
    /// A query parameter with which a client reports that the cached copy is corrupt.
    pub refetch_query: Option<String>,
    /// Requests with one of these query parameters or headers are passed through, and never stored.
    pub pass_with: Vec<String>,
    pub drop_request_headers: Vec<HeaderName>,
    /// Response headers that would make a client bypass the cache.
    pub drop_response_headers: Vec<HeaderName>,
    /// The size of the largest file for which they are dropped.
    pub drop_up_to: u64,
}

#[derive(Debug, Default)]
pub struct PathRule {
    /// Empty for every path.
    pub paths: Vec<PathPattern>,
    pub except: Vec<PathPattern>,
    pub cache_mode: CacheMode,
    pub digest_source: Option<DigestSource>,
    pub key_by: KeyBy,
    /// Whether redirects are followed inside the proxy.
    pub follows_redirects: bool,
    /// Whether the response depends on `Accept`, even if the origin omits it from `Vary`.
    pub varies_by_accept: bool,
    /// Stands for every `Accept` that has these types in this order of preference.
    pub accept: Option<HeaderValue>,
    /// For how long a 404 is served without asking again.
    pub not_found_lifetime: Duration,
    /// Whether a client asks for this only to learn that the server is there.
    pub is_ping: bool,
    /// Whether a `POST` is a query, whose answer depends only on its URL and its body.
    pub reads_by_post: bool,
    pub format: Option<IndexFormat>,
    /// What the strings at these key paths of a JSON body are.
    pub json_fields: Vec<(PathPattern, JsonField)>,
}

/// When a stored copy may be served, if its digest is unknown.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CacheMode {
    #[default]
    Never,
    /// After a conditional request shows that it is unchanged.
    Revalidated,
    /// After a `HEAD` shows that it is unchanged. This also works behind a redirect and under a
    /// registry's pull limit.
    HeadChecked,
    /// For long, unless the response says otherwise.
    Immutable,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DigestSource {
    /// The last segment of the path.
    Url,
    /// The answer to a `HEAD`.
    Header,
}

/// What the cache key is made from. With no digest known, the last three fall back to the URL.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum KeyBy {
    #[default]
    Url,
    /// The path alone, shared by all of the origin's hosts. The query is ignored.
    Path,
    /// The digest alone, shared by every path of the origin.
    Digest,
    /// The digest, shared by the paths that are the same up to `/resolve/`: one model's.
    Model,
    /// The path, with the digest in place of its last segment.
    Folder,
}

/// An index that is more than JSON or HTML with links in it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum IndexFormat {
    AptRelease,
    AptPackages,
    AptPatches,
    CargoConfig,
    CargoIndex,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum JsonField {
    /// A file's URL, which is rewritten to go through the cache.
    Link,
    /// A digest of the file whose link is in the same object, or in the one around it.
    Digest,
    /// A digest of that file's `.metadata` (PEP 658).
    MetadataDigest,
    /// A value that is replaced by `null`.
    Null,
}

impl Preset {
    /// The position of the rule for `path`.
    pub(super) fn find_rule(&self, path: &str) -> Option<usize> {
        self.rules.iter().position(|rule| {
            let any_matches = |patterns: &[PathPattern]| patterns.iter().any(|it| it.matches(path));
            (rule.paths.is_empty() || any_matches(&rule.paths)) && !any_matches(&rule.except)
        })
    }

    /// Whether a link leads to a file, judging by its path alone.
    pub(super) fn is_file(&self, reference: &str) -> bool {
        let path = reference.split(['?', '#']).next().unwrap_or_default();
        (self.find_rule(path.trim())).is_some_and(|rule| self.rules[rule].is_file())
    }

    pub fn rewrites_links(&self) -> bool {
        self.rules.iter().any(PathRule::has_links)
    }
}

impl PathRule {
    pub(super) fn is_file(&self) -> bool {
        matches!(
            self.cache_mode,
            CacheMode::HeadChecked | CacheMode::Immutable
        )
    }

    pub(super) fn has_links(&self) -> bool {
        self.has_field(JsonField::Link) || self.format == Some(IndexFormat::CargoConfig)
    }

    pub(super) fn has_field(&self, wanted: JsonField) -> bool {
        self.json_fields.iter().any(|(_, field)| *field == wanted)
    }
}

/// The text of each built-in preset.
pub const BUILT_IN_PRESETS: [&str; 15] = [
    include_str!("builtin/oci.toml"),
    include_str!("builtin/apt.toml"),
    include_str!("builtin/pypi.toml"),
    include_str!("builtin/npm.toml"),
    include_str!("builtin/cargo.toml"),
    include_str!("builtin/huggingface.toml"),
    include_str!("builtin/s3.toml"),
    include_str!("builtin/games.toml"),
    include_str!("builtin/go.toml"),
    include_str!("builtin/maven.toml"),
    include_str!("builtin/conda.toml"),
    include_str!("builtin/rpm.toml"),
    include_str!("builtin/apk.toml"),
    include_str!("builtin/files.toml"),
    include_str!("builtin/git.toml"),
];
