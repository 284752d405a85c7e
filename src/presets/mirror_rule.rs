//! How one URL is treated under a preset, given what is known about its file.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use http::uri::Scheme;
use http::{HeaderMap, Method, request};

use super::aws_signature::AwsSignedHeaders;
use super::digest::ContentDigest;
use super::key::{MirrorOptions, normal_path, parameter_name, query_pairs};
use super::links::ExternalUrl;
use super::preset::{CacheMode, DigestSource, IndexFormat, JsonField, KeyBy, PathRule, Preset};
use crate::http_cache::{CacheKey, RequestUrl};

#[derive(Clone, Debug)]
pub struct MirrorRule {
    /// Where the body is stored.
    pub key: CacheKey,
    /// The URL in normal form. It is the key, unless that is made from the digest.
    pub url_key: CacheKey,
    /// What the whole body must hash to.
    pub digest: Option<ContentDigest>,
    /// Set if the URL has the form of a link that the proxy wrote into an index. Not yet verified.
    pub external_url: Option<ExternalUrl>,
    /// Whether the client reports that the stored copy is corrupt.
    pub forces_refetch: bool,
    pub preset: Arc<Preset>,
    choice: RuleChoice,
}

#[derive(Clone, Copy, Debug)]
enum RuleChoice {
    /// A position in the preset's rules.
    Listed(usize),
    /// An index has linked to the URL as a download.
    LinkedFile,
    Unmatched,
    /// The query has a parameter that the preset passes through.
    Pass,
}

impl MirrorRule {
    pub fn new(preset: &Arc<Preset>, url: &RequestUrl, options: &MirrorOptions) -> Self {
        let link = ExternalUrl::parse(url, options.mount).filter(|_| preset.rewrites_links());
        let path = normal_path(url.path(), &preset.keep_escaped);
        // Rules are written for a server's root.
        let at_root = match &link {
            Some(link) => normal_path(link.url.path(), &preset.keep_escaped),
            None => path.strip_prefix(options.mount).unwrap_or(&path).into(),
        };
        let is_passed = |pair| (preset.pass_with.iter()).any(|it| it == parameter_name(pair));
        let (choice, rule) = match preset.find_rule(&at_root) {
            _ if query_pairs(url.as_str()).any(is_passed) => (RuleChoice::Pass, &*PASS),
            Some(index) => (RuleChoice::Listed(index), &preset.rules[index]),
            None => (RuleChoice::Unmatched, &*PASS),
        };
        let url_key = options.url_key(preset, rule.key_by, url, &path);
        let digest = (at_root.rsplit('/').next())
            .filter(|_| rule.digest_source == Some(DigestSource::Url))
            .and_then(ContentDigest::parse);
        let asks_to_refetch = |pair: &str| {
            pair.split_once('=').is_some_and(|(name, value)| {
                preset.refetch_query.as_deref() == Some(name) && !matches!(value, "" | "0")
            })
        };
        let mut this = Self {
            key: url_key.clone(),
            url_key,
            digest: None,
            external_url: link,
            forces_refetch: query_pairs(url.as_str()).any(asks_to_refetch),
            preset: preset.clone(),
            choice,
        };
        if let Some(digest) = digest {
            this.set_digest(digest, options);
        }
        this
    }

    pub fn set_digest(&mut self, digest: ContentDigest, options: &MirrorOptions) {
        // Clients that hold different `Release` files each need their own version of it.
        let key_by = match self.is_named_package_list() {
            true => KeyBy::Folder,
            false => self.rule().key_by,
        };
        let key = options.digest_key(key_by, &self.url_key, &digest);
        self.key = key.unwrap_or_else(|| self.url_key.clone());
        self.digest = Some(digest);
    }

    /// Whether it is apt's `Packages`, under its name and not its hash.
    pub fn is_named_package_list(&self) -> bool {
        self.format() == Some(IndexFormat::AptPackages) && self.rule().digest_source.is_none()
    }

    /// Whether a `POST` to the URL only reads.
    pub fn reads_by_post(&self) -> bool {
        self.rule().reads_by_post && self.is_cacheable()
    }

    /// Whether an index could name this URL as a download.
    pub fn may_be_listed(&self) -> bool {
        let lists_files = |rule: &PathRule| rule.format.is_some() || rule.has_links();
        !matches!(self.choice, RuleChoice::Pass) && self.preset.rules.iter().any(lists_files)
    }

    /// Whatever an index links to as a download is a file, however it is named.
    pub fn set_linked(&mut self) {
        if !self.rule().is_file() && self.rule().format != Some(IndexFormat::AptPackages) {
            self.choice = RuleChoice::LinkedFile;
        }
    }

    pub(super) fn rule(&self) -> &PathRule {
        match self.choice {
            RuleChoice::Listed(index) => &self.preset.rules[index],
            RuleChoice::LinkedFile => &LINKED_FILE,
            RuleChoice::Unmatched | RuleChoice::Pass => &PASS,
        }
    }

    /// Whether anything is ever stored for the URL.
    pub fn is_cacheable(&self) -> bool {
        self.rule().cache_mode != CacheMode::Never
    }

    /// Whether this request may use the cache.
    pub fn applies_to(&self, url: &RequestUrl, request: &request::Parts) -> bool {
        let signature = self.signature(url, &request.headers);
        let mut unwanted = self.preset.pass_with.iter();
        self.is_cacheable()
            && !unwanted.any(|name| request.headers.contains_key(name))
            && matches!(request.method, Method::GET | Method::HEAD)
            && !signature.is_some_and(|signature| signature.covers_conditions())
    }

    pub fn signature(&self, url: &RequestUrl, request: &HeaderMap) -> Option<AwsSignedHeaders> {
        (self.preset.is_signed).then(|| AwsSignedHeaders::parse(url, request))?
    }

    /// Whether the proxy follows this redirect itself. Going from https to http requires a digest.
    pub fn follows_redirect(&self, from: &RequestUrl, to: &RequestUrl) -> bool {
        let is_downgrade = from.scheme() == Scheme::HTTPS && to.scheme() == Scheme::HTTP;
        self.rule().follows_redirects && (!is_downgrade || self.digest.is_some())
    }

    /// Whether the URL is of a download, and not of an index or an API.
    pub fn is_file(&self) -> bool {
        self.digest.is_some() || self.rule().is_file()
    }

    /// Whether the URL is known, or said by the protocol, to have one body for good.
    pub fn is_immutable(&self) -> bool {
        self.digest.is_some() || self.rule().cache_mode == CacheMode::Immutable
    }

    /// Whether the key is a digest, which many URLs may lead to.
    pub fn is_blob(&self) -> bool {
        matches!(self.rule().key_by, KeyBy::Digest | KeyBy::Model) && self.digest.is_some()
    }

    /// Whether the answer to a `HEAD` gives the file's digest.
    pub fn has_digest_header(&self) -> bool {
        self.rule().digest_source == Some(DigestSource::Header)
    }

    /// A name that the URL shares with the others that the same credentials may read.
    pub fn repository(&self) -> Option<String> {
        let key = self.url_key.as_str();
        let (url, query) = key.split_once('?').unwrap_or((key, ""));
        let start = (url.rsplitn(3, '/').nth(2)).filter(|_| self.preset.is_registry)?;
        Some(format!("{start}?{query}"))
    }

    pub fn format(&self) -> Option<IndexFormat> {
        self.rule().format
    }

    /// Whether the body is read on its way to a client.
    pub fn is_index(&self) -> bool {
        self.rule().format.is_some() || !self.rule().json_fields.is_empty()
    }

    /// Whether the body is changed on that way. A forward proxy leaves links as they are.
    pub fn rewrites_body(&self, is_forward: bool) -> bool {
        self.rule().has_field(JsonField::Null) || (self.rule().has_links() && !is_forward)
    }

    pub fn not_found_lifetime(&self) -> Duration {
        self.rule().not_found_lifetime
    }

    pub fn is_ping(&self) -> bool {
        self.rule().is_ping
    }
}

static PASS: LazyLock<PathRule> = LazyLock::new(PathRule::default);

static LINKED_FILE: LazyLock<PathRule> = LazyLock::new(|| PathRule {
    cache_mode: CacheMode::HeadChecked,
    follows_redirects: true,
    ..PathRule::default()
});
