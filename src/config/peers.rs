//! Reads the tables about other nodes: `[cluster]`, `[hierarchy]`, `[sharing]` and `[[peer]]`.

use std::path::PathBuf;
use std::time::Duration;

use http::uri::Authority;

use super::address::{Url, parse_authority};
use super::error::UnlocatedError;
use super::link::{find_link, parse_name};
use super::table::TomlTable;
use super::units::{parse_count, parse_duration, parse_number, parse_size};
use super::{LinkConfig, ListenConfig, Secret, secret};
use crate::billing::LinkId;

#[derive(Clone, Debug, PartialEq)]
pub struct ClusterConfig {
    pub store: ClusterStoreConfig,
    pub secret: Secret,
    /// Where the other nodes reach this one, if not at `listen.proxy`.
    pub advertise: Option<Authority>,
}

/// A Valkey or Redis server, and the cluster's key prefix in it.
#[derive(Clone, Debug, PartialEq)]
pub struct ClusterStoreConfig {
    pub url: Secret,
    /// The CA roots to trust for the server, in place of the system's.
    pub ca: Option<PathBuf>,
    /// The prefix of the cluster's keys.
    pub name: String,
}

#[derive(Clone, Debug, PartialEq)]
pub struct HierarchyConfig {
    pub secret: Secret,
    /// In the order that they are tried.
    pub parents: Vec<RemoteNode>,
    pub siblings: Vec<RemoteNode>,
    /// Whether to ask parents for deltas, and to send them to children.
    pub deltas: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct SharingConfig {
    pub name: String,
    pub interval: Duration,
    /// How long a peer's pins in this cache last after the peer stops sending messages.
    pub lease: Duration,
    /// The timeout for a peer's response headers.
    pub timeout: Duration,
    /// The fraction of the cache that may be pinned for peers.
    pub pinned: f64,
    /// The bytes that a peer may fetch before it has served any in return.
    pub allowance: u64,
    pub allowance_requests: u64,
    pub verified_only: bool,
    pub is_border: bool,
    pub peers: Vec<PeerConfig>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PeerConfig {
    pub name: String,
    pub remote: RemoteNode,
    pub secret: Secret,
    /// Whether the peer is in this node's own network.
    pub is_inside: bool,
}

/// Another node's proxy port, and how to reach it.
#[derive(Clone, Debug, PartialEq)]
pub struct RemoteNode {
    pub address: Authority,
    /// Whether to connect with TLS.
    pub secure: bool,
    /// `None` within one operator's network, where traffic is not billed.
    pub link: Option<LinkId>,
}

impl ClusterStoreConfig {
    pub const DEFAULT_NAME: &str = "farthing";

    /// The URL may contain a password, so errors never quote it.
    pub fn parse_url(text: &str) -> Result<Secret, &'static str> {
        match Url::parse(text).map(|url| url.scheme).as_deref() {
            Ok("redis" | "rediss" | "valkey" | "valkeys") => Ok(Secret::new(text.trim())),
            _ => Err("write it like redis://:PASSWORD@192.0.2.7:6379, or rediss:// for TLS"),
        }
    }
}

pub(super) fn cluster(
    root: &mut TomlTable,
    listen: &ListenConfig,
) -> Result<Option<ClusterConfig>, UnlocatedError> {
    optional(root, "cluster", |table| {
        let store = ClusterStoreConfig {
            url: secret::required(table, "store", ClusterStoreConfig::parse_url)?,
            ca: table.value("store_ca", table.path())?,
            name: (table.value("name", parse_name)?)
                .unwrap_or(ClusterStoreConfig::DEFAULT_NAME.into()),
        };
        let advertise = secret::read(table, "advertise", |text| {
            let address = parse_authority(text)?;
            let problem = "the other nodes need the port too; write it like 192.0.2.7:3128";
            (address.port().map(|_| address.clone())).ok_or(problem.to_owned())
        })?;
        if advertise.is_none() && listen.proxy.ip().is_unspecified() {
            let problem = format!(
                "other nodes cannot reach {}; give this node's",
                listen.proxy
            );
            return Err(table.error("advertise", problem + " address, like 192.0.2.7:3128"));
        }
        Ok(ClusterConfig {
            secret: secret::required(table, "secret", parse_long_secret)?,
            store,
            advertise,
        })
    })
}

pub(super) fn hierarchy(
    root: &mut TomlTable,
    links: &[LinkConfig],
) -> Result<Option<HierarchyConfig>, UnlocatedError> {
    optional(root, "hierarchy", |table| {
        let link = table.value("link", |name| find_link(name, links))?;
        let parents = table.list("parents", |url| parse_remote(url, link))?;
        let siblings = table.list("siblings", |url| parse_remote(url, None))?;
        Ok(HierarchyConfig {
            secret: secret::required(table, "secret", parse_long_secret)?,
            parents: parents.unwrap_or_default(),
            siblings: siblings.unwrap_or_default(),
            deltas: table.flag("deltas")?.unwrap_or(true),
        })
    })
}

pub(super) fn sharing(
    root: &mut TomlTable,
    links: &[LinkConfig],
) -> Result<Option<SharingConfig>, UnlocatedError> {
    let peers = peers(root, links)?;
    if !peers.is_empty() && !root.has("sharing") {
        let problem = "peers need this node's name; add a [sharing] table with a `name`";
        return Err(root.error("peer", problem));
    }
    optional(root, "sharing", |table| {
        let name = table.required("name", parse_name)?;
        if peers.iter().any(|peer| peer.name == name) {
            return Err(table.error("name", "a [[peer]] has this name too; rename one"));
        }
        let interval = table
            .value("interval", parse_bounded_duration)?
            .unwrap_or(DEFAULT_SHARING_INTERVAL);
        let lease = table.value("lease", parse_bounded_duration)?;
        if lease.is_some_and(|lease| lease < 3 * interval) {
            let problem = "one late message would end the lease; use three intervals or more";
            return Err(table.error("lease", problem));
        }
        let is_border = peers.iter().any(|peer| !peer.is_inside);
        Ok(SharingConfig {
            name,
            interval,
            lease: lease.unwrap_or(MIN_DEFAULT_LEASE.max(6 * interval)),
            timeout: table
                .value("timeout", parse_bounded_duration)?
                .unwrap_or(DEFAULT_PEER_TIMEOUT),
            pinned: table.value("pinned", parse_share)?.unwrap_or(0.5),
            allowance: table.value("allowance", parse_size)?.unwrap_or(64 << 20),
            allowance_requests: (table.value("allowance_requests", parse_count)?).unwrap_or(1_000),
            verified_only: table.flag("verified_only")?.unwrap_or(false),
            is_border: table.flag("border")?.unwrap_or(is_border),
            peers: peers.clone(),
        })
    })
}

fn peers(root: &mut TomlTable, links: &[LinkConfig]) -> Result<Vec<PeerConfig>, UnlocatedError> {
    let mut names = Vec::new();
    root.tables("peer", |table| {
        let name = table.required("name", parse_name)?;
        if names.contains(&name) {
            let problem = format!("there is already a peer `{name}`; rename one");
            return Err(table.error("name", problem));
        }
        names.push(name.clone());
        let link = table.value("link", |name| find_link(name, links))?;
        Ok(PeerConfig {
            name,
            remote: table.required("url", |url| parse_remote(url, link))?,
            secret: secret::required(table, "secret", parse_long_secret)?,
            is_inside: table.flag("inside")?.unwrap_or(false),
        })
    })
}

/// For a table that has required keys, but may itself be left out.
fn optional<T>(
    root: &mut TomlTable,
    key: &str,
    read: impl Fn(&mut TomlTable) -> Result<T, UnlocatedError>,
) -> Result<Option<T>, UnlocatedError> {
    let is_given = root.has(key);
    root.table(key, |table| is_given.then(|| read(table)).transpose())
}

fn parse_remote(text: &str, link: Option<LinkId>) -> Result<RemoteNode, &'static str> {
    let url = Url::parse(text)?;
    let is_http = matches!(url.scheme.as_str(), "http" | "https");
    if !is_http || url.user_info.is_some() || !url.path.is_empty() {
        return Err("give only the other proxy's host and port, like http://192.0.2.7:3128");
    }
    Ok(RemoteNode {
        secure: url.scheme == "https",
        address: url.authority,
        link,
    })
}

fn parse_long_secret(text: &str) -> Result<Secret, &'static str> {
    match text.chars().count() {
        16.. => Ok(Secret::new(text)),
        _ => Err("the secret is easy to guess; use 16 characters or more"),
    }
}

fn parse_bounded_duration(text: &str) -> Result<Duration, String> {
    let wait = parse_duration(text).map_err(|error| error.to_string())?;
    let is_sensible = (Duration::from_millis(10)..=Duration::from_hours(4)).contains(&wait);
    (is_sensible.then_some(wait)).ok_or("use a duration from 10ms to 4h".to_owned())
}

fn parse_share(text: &str) -> Result<f64, String> {
    let share = parse_number(text).map_err(|error| error.to_string())?;
    ((0.0..=0.9).contains(&share).then_some(share))
        .ok_or("use a fraction of the cache from 0 to 0.9, such as 0.5".to_owned())
}

const DEFAULT_SHARING_INTERVAL: Duration = Duration::from_secs(10);
const MIN_DEFAULT_LEASE: Duration = Duration::from_secs(5);
const DEFAULT_PEER_TIMEOUT: Duration = Duration::from_secs(1);
