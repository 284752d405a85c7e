//! How one URL is treated under a preset.
//!
//! Invariant: a key holds no credential.

use http::header::{ACCEPT_ENCODING, CACHE_CONTROL};
use http::uri::Scheme;
use http::{HeaderMap, HeaderValue, Method, request};

use super::credentials::AwsSignedHeaders;
use super::digest::ContentDigest;
use super::links::ExternalUrl;
use super::rule::{CacheMode, KeyBy, PASS, PathRule, Preset};
use crate::http_cache::{self, CacheKey, Overrides, RequestUrl};

#[derive(Clone, Debug)]
pub struct MirrorRule {
    pub key: CacheKey,
    /// What the whole body must hash to.
    pub digest: Option<ContentDigest>,
    /// Set if the URL has the form of a link that the proxy wrote into an index. Not yet verified.
    pub external_url: Option<ExternalUrl>,
    /// Whether the client reports that the stored copy is corrupt.
    pub forces_refetch: bool,
    pub(super) preset: &'static Preset,
    pub(super) rule: &'static PathRule,
}

/// The parts of an origin's config that a [`MirrorRule`] needs.
pub struct MirrorOptions<'a> {
    pub overrides: &'a Overrides,
    /// One name shared by all of the origin's hosts, if the operator has chosen each of them.
    pub mirrors: Option<&'a str>,
}

impl MirrorRule {
    pub fn new(preset: &'static Preset, target: &RequestUrl, options: &MirrorOptions) -> Self {
        let link = ExternalUrl::parse(target).filter(|_| preset.rewrites_links());
        let path = link.as_ref().map_or(target, |link| &link.url).path();
        let query = target.as_str().split_once('?').map_or("", |(_, it)| it);
        let mut names = query.split('&').filter_map(|pair| pair.split('=').next());
        let rule = match names.any(|name| preset.pass_with.contains(&name)) {
            true => &PASS,
            false => preset.rule(path),
        };
        let digest = (path.rsplit('/').next())
            .filter(|_| matches!(rule.key_by, KeyBy::UrlWithDigest | KeyBy::Digest))
            .and_then(ContentDigest::parse);
        let key = match (rule.key_by, &digest, options.mirrors) {
            (KeyBy::Digest, Some(digest), _) => format!("{}/#{digest}", target.origin()),
            (KeyBy::Path, _, Some(hosts)) => format!("{}://{hosts}{path}", target.scheme()),
            (KeyBy::Path, _, None) => format!("{}{path}", target.origin()),
            _ => {
                let url = without_param(
                    CacheKey::new(target, options.overrides).as_str(),
                    preset.refetch_param,
                );
                http_cache::redacted(&url).unwrap_or(url)
            }
        };
        Self {
            key: CacheKey::from_name(&key),
            forces_refetch: query
                .split('&')
                .any(|pair| Some(pair) == preset.refetch_param),
            digest,
            external_url: link,
            preset,
            rule,
        }
    }

    /// Whether anything is ever stored for the URL.
    pub fn is_cacheable(&self) -> bool {
        self.rule.cache_mode != CacheMode::Never
    }

    /// Whether this request may use the cache.
    pub fn applies_to(&self, target: &RequestUrl, request: &request::Parts) -> bool {
        let signature = self.signature(target, &request.headers);
        let mut unwanted = self.preset.pass_with.iter();
        self.is_cacheable()
            && !unwanted.any(|&name| request.headers.contains_key(name))
            && matches!(request.method, Method::GET | Method::HEAD)
            && !signature.is_some_and(|signature| signature.covers_conditions())
    }

    pub fn signature(&self, target: &RequestUrl, request: &HeaderMap) -> Option<AwsSignedHeaders> {
        self.preset
            .is_signed
            .then(|| AwsSignedHeaders::parse(target, request))?
    }

    /// Whether the proxy follows this redirect itself. Going from https to http requires a digest.
    pub fn follows_redirect(&self, from: &RequestUrl, to: &RequestUrl) -> bool {
        let is_downgrade = from.scheme() == Scheme::HTTPS && to.scheme() == Scheme::HTTP;
        self.rule.follows_redirects && (!is_downgrade || self.digest.is_some())
    }

    /// Whether the key is a digest, which many URLs may lead to.
    pub fn is_blob(&self) -> bool {
        self.rule.key_by == KeyBy::Digest
    }

    /// The URL prefix that `target` shares with the other URLs that the same credentials may read.
    pub fn repository(&self, target: &RequestUrl) -> Option<String> {
        let path =
            (target.path().rsplitn(3, '/').nth(2)).filter(|_| self.preset.has_repositories)?;
        Some(format!("{}{path}", target.origin()))
    }

    pub fn rewrites_body(&self) -> bool {
        !self.rule.edits.is_empty()
    }

    /// Rewrites a client's request so that the response can be served to every client.
    pub fn normalise_request(&self, request: &mut request::Parts) {
        let headers = &mut request.headers;
        if self.rewrites_body() {
            // The client's ranges and validators would be about the rewritten body.
            http_cache::make_unconditional(headers);
            set(headers, ACCEPT_ENCODING, "gzip");
        } else if matches!(
            self.rule.cache_mode,
            CacheMode::HeadChecked | CacheMode::Immutable
        ) {
            set(headers, ACCEPT_ENCODING, "identity");
        }
        // A push asks whether this repository has the blob, which the key does not tell.
        if self.is_blob() && request.method == Method::HEAD {
            set(headers, CACHE_CONTROL, "no-cache");
        }
    }
}

pub(super) fn set(headers: &mut HeaderMap, name: http::HeaderName, value: &'static str) {
    headers.insert(name, HeaderValue::from_static(value));
}

fn without_param(url: &str, unwanted: Option<&str>) -> String {
    let Some((base, query)) = url.split_once('?').filter(|_| unwanted.is_some()) else {
        return url.to_owned();
    };
    let pairs = query.split('&').filter(|&pair| Some(pair) != unwanted);
    match pairs.collect::<Vec<_>>().join("&") {
        query if query.is_empty() => base.to_owned(),
        query => format!("{base}?{query}"),
    }
}
