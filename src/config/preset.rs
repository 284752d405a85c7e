//! Reads the `[[preset]]` tables: the user's, and the built-in ones, which have the same form.

use std::path::Path;
use std::sync::{Arc, LazyLock};

use http::{HeaderName, HeaderValue};

use super::error::UnlocatedError;
use super::table::{ParseContext, TomlTable};
use super::units::{parse_duration, parse_size};
use super::{HostPattern, OriginConfig, text};
use crate::http_cache::RequestUrl;
use crate::presets::{
    BUILT_IN_PRESETS, CacheMode, DigestSource, IndexFormat, JsonField, KeyBy, MirrorOptions,
    MirrorRule, PathRule, Preset,
};

impl OriginConfig {
    /// `None` if the origin has no preset.
    pub fn mirror_rule(&self, url: &RequestUrl) -> Option<MirrorRule> {
        Some(MirrorRule::new(
            self.preset.as_ref()?,
            url,
            &self.mirror_options(),
        ))
    }

    pub fn mirror_options(&self) -> MirrorOptions<'_> {
        // Under `*` with no upstream, anyone's host could fill the keys of all the others.
        let shares_keys = self.host != HostPattern::ALL || self.upstream.is_some();
        MirrorOptions {
            overrides: &self.overrides,
            mount: &self.mount.path,
            namespace: self.mount.namespaces.first().map(String::as_str),
            shared_host: shares_keys.then_some(&self.host),
        }
    }
}

/// The file's presets, and the built-in ones that none of them replaces.
pub(super) fn presets(root: &mut TomlTable) -> Result<Vec<Arc<Preset>>, UnlocatedError> {
    let mut presets = own_presets(root)?;
    for preset in built_in_presets() {
        if !presets.iter().any(|own| own.name == preset.name) {
            presets.push(preset.clone());
        }
    }
    Ok(presets)
}

fn built_in_presets() -> &'static [Arc<Preset>] {
    static PRESETS: LazyLock<Vec<Arc<Preset>>> = LazyLock::new(|| {
        let read = |source: &str| {
            let context = ParseContext::new(Path::new(""));
            let document = text::document(source);
            let presets = document.and_then(|it| context.read(&it, &["preset"], own_presets));
            let presets = presets.map_err(|error| error.locate(source));
            presets.expect("every config loads these, so the tests would show a fault")
        };
        BUILT_IN_PRESETS.into_iter().flat_map(read).collect()
    });
    &PRESETS
}

fn own_presets(root: &mut TomlTable) -> Result<Vec<Arc<Preset>>, UnlocatedError> {
    let mut names = Vec::new();
    root.tables("preset", |table| {
        let preset = preset(table)?;
        if names.contains(&preset.name) {
            let problem = format!("there is already a preset `{}`; rename one", preset.name);
            return Err(table.error("name", problem));
        }
        if preset.rules.is_empty() {
            return Err(table.error("rule", "it would cache nothing; add a [[preset.rule]]"));
        }
        names.push(preset.name.clone());
        Ok(preset.into())
    })
}

fn preset(table: &mut TomlTable) -> Result<Preset, UnlocatedError> {
    let keep_escaped = table.value("keep_escaped", str::parse)?;
    Ok(Preset {
        name: table.required("name", |name| parse_word(name).map(|it| it.to_lowercase()))?,
        is_signed: table.flag("signed")?.unwrap_or(false),
        is_registry: table.flag("registry")?.unwrap_or(false),
        is_round_robin: table.flag("round_robin")?.unwrap_or(false),
        keep_escaped: keep_escaped.unwrap_or_else(|| "/".to_owned()),
        ignore_query: table.list("ignore_query", parse_word)?.unwrap_or_default(),
        public_query: table.list("public_query", parse_word)?.unwrap_or_default(),
        refetch_query: table.value("refetch_query", parse_word)?,
        pass_with: table.list("pass_with", parse_word)?.unwrap_or_default(),
        drop_request_headers: header_names(table, "drop_request_headers")?,
        drop_response_headers: header_names(table, "drop_response_headers")?,
        drop_up_to: table.value("drop_up_to", parse_size)?.unwrap_or(u64::MAX),
        rules: table.tables("rule", rule)?,
    })
}

fn rule(table: &mut TomlTable) -> Result<PathRule, UnlocatedError> {
    let cache_mode = table.choice("cache", &CACHE_MODES)?;
    let follows_redirects = table.flag("follow_redirects")?;
    let mut json_fields = Vec::new();
    for (key, field) in JSON_FIELDS {
        let places = table.list(key, |text| match text.starts_with('/') {
            true => text.parse().map_err(|error| format!("{error}")),
            false => Err(format!(
                "a path of JSON keys starts with a slash: `/{text}`"
            )),
        })?;
        json_fields.extend(places.into_iter().flatten().map(|place| (place, field)));
    }
    let cache_mode = cache_mode.unwrap_or(CacheMode::Revalidated);
    let rule = PathRule {
        paths: table.list("paths", str::parse)?.unwrap_or_default(),
        except: table.list("except", str::parse)?.unwrap_or_default(),
        cache_mode,
        digest_source: table.choice("digest", &DIGEST_SOURCES)?,
        key_by: table.choice("key", &KEYS)?.unwrap_or_default(),
        follows_redirects: follows_redirects.unwrap_or(cache_mode != CacheMode::Never),
        varies_by_accept: table.flag("vary_accept")?.unwrap_or(false),
        accept: table.value("accept", HeaderValue::from_str)?,
        not_found_lifetime: table
            .value("not_found", parse_duration)?
            .unwrap_or_default(),
        is_ping: table.flag("ping")?.unwrap_or(false),
        reads_by_post: table.flag("post")?.unwrap_or(false),
        format: table.choice("format", &FORMATS)?,
        json_fields,
    };
    if table.has("paths") && rule.paths.is_empty() {
        let problem = "the list is empty; add a pattern, or leave `paths` out to match all";
        return Err(table.error("paths", problem));
    }
    if rule.reads_by_post && (rule.cache_mode != CacheMode::Revalidated || rule.follows_redirects) {
        let problem = "it needs `cache = \"revalidated\"` and `follow_redirects = false`";
        return Err(table.error("post", problem));
    }
    if !matches!(rule.key_by, KeyBy::Url | KeyBy::Path) && rule.digest_source.is_none() {
        return Err(table.error("key", "this key is made from a digest; add `digest`"));
    }
    Ok(rule)
}

fn header_names(table: &mut TomlTable, key: &str) -> Result<Vec<HeaderName>, UnlocatedError> {
    let names = table.list(key, parse_header_name)?;
    Ok(names.unwrap_or_default())
}

pub(super) fn parse_header_name(text: &str) -> Result<HeaderName, String> {
    match text.trim().parse::<HeaderName>() {
        Ok(name) if FRAMING.contains(&name.as_str()) => Err(format!(
            "`{text}` frames the message, so a rewrite would corrupt it; leave it out"
        )),
        Ok(name) => Ok(name),
        Err(_) => Err(format!(
            "`{text}` is not a header's name; write one like Cache-Control"
        )),
    }
}

fn parse_word(text: &str) -> Result<String, String> {
    let is_allowed = |it: char| it.is_ascii_alphanumeric() || "-_.".contains(it);
    match !text.is_empty() && text.chars().all(is_allowed) {
        true => Ok(text.to_owned()),
        false => Err(format!(
            "`{text}` is not a name; use letters, digits, `-`, `_` and `.`"
        )),
    }
}

const CACHE_MODES: [(&str, CacheMode); 4] = [
    ("immutable", CacheMode::Immutable),
    ("checked", CacheMode::HeadChecked),
    ("revalidated", CacheMode::Revalidated),
    ("never", CacheMode::Never),
];

const DIGEST_SOURCES: [(&str, DigestSource); 2] =
    [("url", DigestSource::Url), ("header", DigestSource::Header)];

const KEYS: [(&str, KeyBy); 5] = [
    ("url", KeyBy::Url),
    ("path", KeyBy::Path),
    ("digest", KeyBy::Digest),
    ("model", KeyBy::Model),
    ("folder", KeyBy::Folder),
];

const FORMATS: [(&str, IndexFormat); 5] = [
    ("apt-release", IndexFormat::AptRelease),
    ("apt-packages", IndexFormat::AptPackages),
    ("apt-patches", IndexFormat::AptPatches),
    ("cargo-config", IndexFormat::CargoConfig),
    ("cargo-index", IndexFormat::CargoIndex),
];

const JSON_FIELDS: [(&str, JsonField); 4] = [
    ("links", JsonField::Link),
    ("digests", JsonField::Digest),
    ("metadata_digests", JsonField::MetadataDigest),
    ("nulls", JsonField::Null),
];

const FRAMING: [&str; 5] = [
    "connection",
    "content-length",
    "content-range",
    "transfer-encoding",
    "upgrade",
];
