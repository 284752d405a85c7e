//! Makes the cache keys of a mirror.
//!
//! Invariants: spellings that the protocol treats as equal give one key, two origins never give
//! the same key, and a key holds no credential.

use std::borrow::Cow;
use std::fmt::{Display, Write};

use super::digest::ContentDigest;
use super::preset::{KeyBy, Preset};
use crate::http_cache::{self, CacheKey, Overrides, RequestUrl};

/// The parts of an origin's config that its keys depend on.
#[derive(Clone, Copy)]
pub struct MirrorOptions<'a> {
    pub overrides: &'a Overrides,
    /// The origin's `path`.
    pub mount: &'a str,
    /// The origin's first `namespace`.
    pub namespace: Option<&'a str>,
    /// One name shared by all of the origin's hosts, if the operator has chosen each of them.
    pub shared_host: Option<&'a (dyn Display + Sync)>,
}

impl MirrorOptions<'_> {
    /// The key of a URL whose digest is unknown. `path` is its path in normal form.
    pub(super) fn url_key(
        &self,
        preset: &Preset,
        key_by: KeyBy,
        url: &RequestUrl,
        path: &str,
    ) -> CacheKey {
        let namespace = self.namespace.map(|name| format!("ns={name}"));
        if key_by == KeyBy::Path {
            let base = match self.shared_host {
                Some(host) => format!("{}://{host}{path}", url.scheme()),
                None => [url.origin(), path].concat(),
            };
            return CacheKey::from_name(&with_query(base, namespace.as_slice()));
        }
        let without_ignored = CacheKey::new(url, self.overrides);
        let mut pairs: Vec<_> = query_pairs(without_ignored.as_str())
            .filter(|pair| {
                let is_it = |name: &String| name == parameter_name(pair);
                !(preset.ignore_query.iter().chain(&preset.refetch_query)).any(is_it)
                    && (namespace.is_none() || parameter_name(pair) != "ns")
            })
            .collect();
        // A signature covers the parameters in sorted order, so theirs cannot matter.
        if preset.is_signed {
            pairs.sort_by_key(|pair| parameter_name(pair));
        }
        pairs.extend(namespace.as_deref());
        let name = with_query([url.origin(), path].concat(), &pairs);
        CacheKey::from_name(&http_cache::redacted(&name).unwrap_or(name))
    }

    /// The key of the file with this digest. `None` if the rule keeps it under its URL.
    pub(super) fn digest_key(
        &self,
        key_by: KeyBy,
        url_key: &CacheKey,
        digest: &ContentDigest,
    ) -> Option<CacheKey> {
        let base = match key_by {
            KeyBy::Digest => format!("{}{}/#{digest}", url_key.origin(), self.mount),
            KeyBy::Model => {
                let path = url_key.as_str()[url_key.origin().len()..].strip_prefix(self.mount)?;
                let (model, _) = path.split('?').next()?.split_once("/resolve/")?;
                format!("{}{}{model}/#{digest}", url_key.origin(), self.mount)
            }
            KeyBy::Folder => {
                let (folder, _) = url_key.as_str().split('?').next()?.rsplit_once('/')?;
                format!("{folder}/{digest}")
            }
            KeyBy::Url | KeyBy::Path => return None,
        };
        let namespace = self.namespace.map(|name| format!("ns={name}"));
        Some(CacheKey::from_name(&with_query(base, namespace.as_slice())))
    }

    /// The key that versions before keys were normalised gave to `url`.
    pub fn former_key(&self, url: &RequestUrl) -> Option<CacheKey> {
        let key = CacheKey::new(url, self.overrides);
        let redacted = http_cache::redacted(key.as_str());
        (self.mount.is_empty() && self.namespace.is_none())
            .then(|| redacted.map_or(key, |name| CacheKey::from_name(&name)))
    }

    /// How the keys start of the URLs that start with `prefix`, but for those made from a digest.
    pub fn key_prefixes(&self, preset: &Preset, prefix: &RequestUrl) -> Vec<String> {
        let path = normal_path(prefix.path(), &preset.keep_escaped);
        let mut rules = preset.rules.iter();
        let shared_host = (self.shared_host).filter(|_| rules.any(|it| it.key_by == KeyBy::Path));
        let mut prefixes = vec![[prefix.origin(), &path].concat()];
        prefixes.extend(shared_host.map(|host| format!("{}://{host}{path}", prefix.scheme())));
        let is_whole_origin = matches!(path.strip_prefix(self.mount), Some("" | "/" | "/v2/"));
        if is_whole_origin {
            prefixes.push(format!("{}{}/#", prefix.origin(), self.mount));
        }
        prefixes
    }
}

/// Decodes each escape that means the same as its character, and writes the rest in upper case.
pub(super) fn normal_path<'a>(path: &'a str, keep_escaped: &str) -> Cow<'a, str> {
    if path.bytes().all(|byte| byte != b'%' && byte.is_ascii()) {
        return path.into();
    }
    let (mut normal, mut at) = (String::with_capacity(path.len()), 0);
    while let Some(&first) = path.as_bytes().get(at) {
        let escaped = (path.get(at + 1..at + 3))
            .filter(|hex| first == b'%' && hex.bytes().all(|it| it.is_ascii_hexdigit()))
            .and_then(|hex| u8::from_str_radix(hex, 16).ok());
        let byte = escaped.unwrap_or(first);
        let is_reserved = b"%?#;\\".contains(&byte) || keep_escaped.as_bytes().contains(&byte);
        match byte.is_ascii_graphic() && !(escaped.is_some() && is_reserved) {
            true => normal.push(byte.into()),
            false => write!(normal, "%{byte:02X}").expect("a string has room"),
        }
        at += if escaped.is_some() { 3 } else { 1 };
    }
    normal.into()
}

/// Each `name=value` in the query of `url`.
pub(super) fn query_pairs(url: &str) -> impl Iterator<Item = &str> {
    let query = url.split_once('?').map(|(_, query)| query);
    query.into_iter().flat_map(|query| query.split('&'))
}

pub(super) fn parameter_name(pair: &str) -> &str {
    pair.split_once('=').map_or(pair, |(name, _)| name)
}

fn with_query(mut base: String, pairs: &[impl AsRef<str>]) -> String {
    for (index, pair) in pairs.iter().enumerate() {
        base.extend([if index == 0 { "?" } else { "&" }, pair.as_ref()]);
    }
    base
}
