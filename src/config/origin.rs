//! Reads the `[[origin]]` tables.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::net::Ipv4Addr;
use std::sync::Arc;

use http::HeaderValue;
use http::uri::Scheme;

use super::address::Url;
use super::error::{UnlocatedError, suggest};
use super::link::find_link;
use super::preset::parse_header_name;
use super::table::TomlTable;
use super::units::parse_duration;
use super::{
    HeaderRewrite, HostPattern, Hosts, LinkConfig, Mount, OriginConfig, Upstream, credentials,
    mount, preset,
};
use crate::billing::LinkId;
use crate::http_cache::Overrides;
use crate::presets::{PRESIGNED_URL_PARAMS, Preset};

/// Most specific first, ending with one that matches every URL. Origins with the same host and
/// path are adjacent, and the first of them takes the requests that name no namespace.
pub(super) fn origins(
    root: &mut TomlTable,
    links: &[LinkConfig],
) -> Result<Vec<Arc<OriginConfig>>, UnlocatedError> {
    let (presets, mut taken) = (preset::presets(root)?, HashSet::new());
    // Shared, so that memory does not grow with the number of origins times that of links.
    let all_links: Arc<[LinkId]> = (0..links.len()).map(LinkId).collect();
    let mut origins = root.tables("origin", |table| {
        let allowed = listed_links(table, links)?.unwrap_or_else(|| all_links.clone());
        let origin = origin(table, allowed, &presets)?;
        let address = format!("{}{}", origin.host, origin.mount.path);
        let namespaces = &origin.mount.namespaces;
        if namespaces.is_empty() && !taken.insert((address.clone(), None)) {
            let remedy = "merge the two, or give one another `path` or a `namespace`";
            let problem = format!("there is already an origin `{address}`; {remedy}");
            return Err(table.error("host", problem));
        }
        for namespace in namespaces {
            if !taken.insert((address.clone(), Some(namespace.clone()))) {
                let problem = format!("`{address}` already lists `{namespace}`; list it once");
                return Err(table.error("namespace", problem));
            }
        }
        Ok(origin)
    })?;
    for buckets in Vec::from_iter(origins.iter().filter_map(bucket_hosts)) {
        if !origins.iter().any(|it| it.host.hosts == buckets.host.hosts) {
            origins.push(buckets);
        }
    }
    if !origins.iter().any(OriginConfig::is_catch_all) {
        origins.push(OriginConfig::catch_all(all_links));
    }
    let mut first_seen = HashMap::new();
    let mut origins = Vec::from_iter(origins.into_iter().enumerate().map(|(index, origin)| {
        let OriginConfig { host, mount, .. } = &origin;
        let specificity = Reverse((host.specificity(), mount.path.len()));
        let position = *(first_seen.entry((host.clone(), mount.path.clone()))).or_insert(index);
        (
            (specificity, position, !mount.namespaces.is_empty()),
            origin,
        )
    }));
    origins.sort_by_key(|(order, _)| *order);
    Ok(origins.into_iter().map(|(_, it)| Arc::new(it)).collect())
}

/// Most SDKs address a bucket as `BUCKET.HOST`, so a storage service's origin covers those too.
fn bucket_hosts(origin: &OriginConfig) -> Option<OriginConfig> {
    let Hosts::Exact(name) = &origin.host.hosts else {
        return None;
    };
    let is_address = name.starts_with('[') || name.parse::<Ipv4Addr>().is_ok();
    let keeps_host = (origin.upstream.as_ref()).is_none_or(|it| !it.use_upstream_host);
    let applies = origin.preset.as_ref()?.is_signed && origin.mount.path.is_empty();
    (applies && keeps_host && !is_address).then(|| {
        let mut buckets = origin.clone();
        buckets.host.hosts = Hosts::Subdomains(format!(".{name}"));
        buckets
    })
}

impl OriginConfig {
    /// An origin for every host, with no setting but its links.
    pub fn catch_all(links: Arc<[LinkId]>) -> Self {
        Self {
            host: HostPattern::ALL,
            mount: Mount::default(),
            allow: None,
            links,
            upstream: None,
            preset: None,
            overrides: Overrides::default(),
            request_headers: Vec::new(),
            response_headers: Vec::new(),
        }
    }

    pub fn has_preset(&self, name: &str) -> bool {
        self.preset
            .as_ref()
            .is_some_and(|preset| preset.name == name)
    }
}

fn origin(
    table: &mut TomlTable,
    links: Arc<[LinkId]>,
    presets: &[Arc<Preset>],
) -> Result<OriginConfig, UnlocatedError> {
    let preset = preset(table, presets)?;
    Ok(OriginConfig {
        host: table.required("host", str::parse)?,
        mount: mount::mount(table)?,
        allow: credentials::allow(table)?,
        links,
        upstream: upstream(table, preset.as_deref())?,
        overrides: overrides(table, preset.as_deref())?,
        preset,
        request_headers: table.table("request_headers", rewrites)?,
        response_headers: table.table("response_headers", rewrites)?,
    })
}

fn preset(
    table: &mut TomlTable,
    presets: &[Arc<Preset>],
) -> Result<Option<Arc<Preset>>, UnlocatedError> {
    // Not a `choice`, since the schema cannot list the presets that a file defines.
    let preset = table.value("preset", |name| {
        let found = presets
            .iter()
            .find(|it| it.name.eq_ignore_ascii_case(name.trim()));
        found.cloned().ok_or_else(|| {
            let names: Vec<_> = presets.iter().map(|it| it.name.as_str()).collect();
            format!("`{name}` is not known; {}", suggest(name, &names))
        })
    })?;
    if preset.is_some() && table.has("force_lifetime") {
        let problem = "it would serve old indexes and private files unchecked under a `preset`";
        return Err(table.error("force_lifetime", format!("{problem}; remove it")));
    }
    Ok(preset)
}

fn listed_links(
    table: &mut TomlTable,
    links: &[LinkConfig],
) -> Result<Option<Arc<[LinkId]>>, UnlocatedError> {
    let Some(mut ids) = table.list("links", |name| find_link(name, links))? else {
        return Ok(None);
    };
    if ids.is_empty() {
        let problem = "the list is empty; name a link, or leave `links` out to allow all";
        return Err(table.error("links", problem));
    }
    let mut seen = HashSet::new();
    ids.retain(|id| seen.insert(id.0));
    Ok(Some(ids.into()))
}

fn upstream(
    table: &mut TomlTable,
    preset: Option<&Preset>,
) -> Result<Option<Upstream>, UnlocatedError> {
    let upstream = table.value("upstream", parse_upstream)?;
    let preserve_host = table.flag("preserve_host")?;
    let h2c = table.flag("h2c")?.unwrap_or(false);
    let credentials = credentials::credentials(table)?.map(Arc::new);
    let Some(upstream) = upstream else {
        let keys = ["preserve_host", "h2c", "credentials"];
        return match keys.iter().find(|key| table.has(key)) {
            Some(key) => Err(table.error(key, "it applies to an `upstream`; add one")),
            None => Ok(None),
        };
    };
    if h2c && upstream.scheme == Scheme::HTTPS {
        return Err(table.error("h2c", "an https upstream negotiates HTTP/2; remove this"));
    }
    let preserve_host = preserve_host.or(preset.map(|preset| preset.is_signed));
    Ok(Some(Upstream {
        use_upstream_host: preserve_host.map_or(upstream.use_upstream_host, |preserve| !preserve),
        h2c,
        credentials,
        ..upstream
    }))
}

fn parse_upstream(text: &str) -> Result<Upstream, &'static str> {
    let url = Url::parse(text)?;
    let scheme = match url.scheme.as_str() {
        "http" => Scheme::HTTP,
        "https" => Scheme::HTTPS,
        _ => return Err("an upstream's URL starts with http:// or https://"),
    };
    if url.user_info.is_some() {
        return Err("an upstream's URL must not contain a password; put it in `credentials`");
    }
    Ok(Upstream {
        // A TLS server refuses a `Host` that differs from the name in the handshake.
        use_upstream_host: scheme == Scheme::HTTPS,
        scheme,
        authority: url.authority,
        base_path: url.path.to_owned(),
        h2c: false,
        credentials: None,
    })
}

fn overrides(table: &mut TomlTable, preset: Option<&Preset>) -> Result<Overrides, UnlocatedError> {
    let ignore_query = table.list("ignore_query", |name| {
        let stem = name.strip_suffix('*').unwrap_or(name);
        if name.is_empty() || stem.contains(['*', '&', '=', '?', ',']) {
            return Err(format!(
                "`{name}` is not a parameter; give a name, a prefix such as utm_*, or *"
            ));
        }
        Ok(name.to_owned())
    })?;
    let mut ignore_query = ignore_query.unwrap_or_default();
    if table.flag("share_presigned")? == Some(true) {
        if !preset.is_some_and(|preset| preset.is_signed) {
            let problem = "it applies to `preset = \"s3\"`, which checks each signature; add that";
            return Err(table.error("share_presigned", problem));
        }
        ignore_query.extend(PRESIGNED_URL_PARAMS.map(str::to_owned));
    }
    Ok(Overrides {
        default_lifetime: table.value("default_lifetime", parse_duration)?,
        force_lifetime: table.value("force_lifetime", parse_duration)?,
        ignore_query,
        bypass: table.flag("bypass")?.unwrap_or(false),
    })
}

/// Removals come first, so that a header both removed and set ends up set.
fn rewrites(table: &mut TomlTable) -> Result<Vec<HeaderRewrite>, UnlocatedError> {
    let removed = table.list("remove", |name| {
        parse_header_name(name).map(HeaderRewrite::Remove)
    })?;
    let set = table.map("set", |table, key| {
        let name = parse_header_name(key).map_err(|problem| table.error(key, problem))?;
        let value = table.required(key, |text| {
            HeaderValue::from_str(text.trim())
                .map_err(|_| "a header value must not contain line breaks or control characters")
        })?;
        Ok(HeaderRewrite::Set(name, value))
    })?;
    Ok([removed.unwrap_or_default(), set].concat())
}
