//! Chooses among the origins that share a host, by `path` and by `namespace`.
//!
//! Invariant: a path matches by whole segments, and a request that names a registry reaches only
//! the origin that lists it, if any origin at that host and path lists one.

use std::borrow::Cow;
use std::sync::Arc;

use super::error::UnlocatedError;
use super::table::TomlTable;
use super::{HostPattern, Hosts, OriginConfig, ProxyConfig};
use crate::http_cache::RequestUrl;

/// The part of a host that an origin serves.
#[derive(Clone, Debug, Default)]
pub struct Mount {
    /// Empty, or `/like/this` with no slash at the end.
    pub path: String,
    /// The registries that a client may name in `?ns=`, in lower case.
    pub namespaces: Vec<String>,
}

impl Mount {
    /// What follows the mount's path, if `path_and_query` is under it. The result may be empty,
    /// or start with `?`.
    pub fn strip<'a>(&self, path_and_query: &'a str) -> Option<&'a str> {
        let rest = path_and_query.strip_prefix(self.path.as_str())?;
        (self.path.is_empty() || rest.is_empty() || rest.starts_with(['/', '?'])).then_some(rest)
    }

    pub fn lists(&self, namespace: &str) -> bool {
        (self.namespaces.iter()).any(|it| it.eq_ignore_ascii_case(namespace))
    }
}

impl OriginConfig {
    /// Tells the origin from every other. With no `path` or `namespace`, it is the host pattern.
    pub fn id(&self) -> String {
        let Mount { path, namespaces } = &self.mount;
        match namespaces.first() {
            Some(namespace) => format!("{}{path}?ns={namespace}", self.host),
            None => format!("{}{path}", self.host),
        }
    }

    /// Whether this origin takes the requests that no other matches.
    pub fn is_catch_all(&self) -> bool {
        self.host == HostPattern::ALL && self.mount.path.is_empty()
    }

    pub fn shares_address(&self, other: &Self) -> bool {
        self.host == other.host && self.mount.path == other.mount.path
    }
}

impl ProxyConfig {
    /// The origin for `url`, and its index in `origins`. A namespace that no origin lists is
    /// treated as absent here.
    pub fn route_url(&self, url: &RequestUrl) -> (usize, &Arc<OriginConfig>) {
        let mut matching = (self.origins_at(url.host(), url.port()))
            .filter(|(_, origin)| origin.mount.strip(url.path_and_query()).is_some());
        let first = matching.next().expect("the last origin matches every URL");
        let mut others = (self.origins.iter().enumerate().skip(first.0 + 1))
            .take_while(|(_, other)| other.shares_address(first.1))
            .peekable();
        let named = others.peek().and_then(|_| requested_namespace(url));
        named
            .and_then(|namespace| others.find(|(_, other)| other.mount.lists(&namespace)))
            .unwrap_or(first)
    }

    /// The origin for the root of a host, and its index in `origins`. `host` has no port, and may
    /// be in any case.
    pub fn route(&self, host: &str, port: u16) -> (usize, &Arc<OriginConfig>) {
        (self.origins_at(host, port))
            .find(|(_, origin)| origin.mount.path.is_empty())
            .expect("the last origin matches every host")
    }

    /// Whether an origin that names this host or port has an upstream under some path.
    pub fn has_mounts(&self, url: &RequestUrl) -> bool {
        self.origins_at(url.host(), url.port()).any(|(_, origin)| {
            let is_named = origin.host.hosts != Hosts::All || origin.host.port.is_some();
            is_named && origin.upstream.is_some()
        })
    }

    fn origins_at(
        &self,
        host: &str,
        port: u16,
    ) -> impl Iterator<Item = (usize, &Arc<OriginConfig>)> {
        (self.routes.matches(host, port)).map(|index| (index, &self.origins[index]))
    }
}

/// The registry that containerd says it is pulling from.
pub fn requested_namespace(url: &RequestUrl) -> Option<Cow<'_, str>> {
    let (_, query) = url.as_str().split_once('?')?;
    form_urlencoded::parse(query.as_bytes())
        .find_map(|(name, value)| (name == "ns" && !value.is_empty()).then_some(value))
}

pub(super) fn mount(table: &mut TomlTable) -> Result<Mount, UnlocatedError> {
    let namespaces = table.list("namespace", parse_namespace)?;
    if namespaces.as_ref().is_some_and(Vec::is_empty) {
        let problem = "the list is empty; name a registry, or leave `namespace` out";
        return Err(table.error("namespace", problem));
    }
    Ok(Mount {
        path: table.value("path", parse_path)?.unwrap_or_default(),
        namespaces: namespaces.unwrap_or_default(),
    })
}

fn parse_path(text: &str) -> Result<String, String> {
    let path = text.trim().trim_end_matches('/');
    let is_segment = |segment: &str| {
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~@+:".contains(&byte);
        !matches!(segment, "" | "." | "..") && segment.bytes().all(is_allowed)
    };
    match path.strip_prefix('/') {
        None if path.is_empty() => Ok(String::new()),
        Some(rest) if rest.split('/').all(is_segment) => Ok(path.to_owned()),
        _ => Err(format!(
            "`{text}` is not a path; write one like /pypi, with only letters, digits and -._~@+:"
        )),
    }
}

fn parse_namespace(text: &str) -> Result<String, String> {
    match text.parse::<HostPattern>() {
        Ok(name) if matches!(name.hosts, Hosts::Exact(_)) => Ok(name.to_string()),
        _ => Err(format!(
            "`{text}` is not a registry's name; write one like registry.example or \
             registry.example:5000"
        )),
    }
}
