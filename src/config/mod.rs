//! The config file, parsed once into checked types.
//!
//! Invariant: a `ProxyConfig` needs no further validation. Every link that a route names exists,
//! and every relative path has been resolved against the file's folder.

mod access;
mod address;
mod credentials;
mod error;
mod file;
mod host;
mod host_matcher;
mod intercept;
mod link;
mod memory;
mod mount;
mod names;
mod origin;
mod peers;
mod preset;
mod rule;
mod schema;
mod secret;
mod table;
mod tariff;
mod team;
#[cfg(test)]
mod tests;
mod text;
pub mod units;
mod warnings;

use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use http::uri::{Authority, Scheme};
use http::{HeaderMap, HeaderName, HeaderValue};
use ipnet::IpNet;

pub use self::access::AccessConfig;
pub use self::address::parse_listener;
pub use self::credentials::UpstreamCredentials;
pub use self::error::ConfigError;
pub use self::host::{HostPattern, Hosts};
use self::host_matcher::HostMatcher;
pub use self::intercept::InterceptConfig;
pub use self::memory::MemoryPlan;
pub use self::mount::{Mount, requested_namespace};
pub use self::names::{NamesConfig, parse_suffix};
pub use self::peers::{
    ClusterConfig, ClusterStoreConfig, HierarchyConfig, PeerConfig, RemoteNode, SharingConfig,
};
pub use self::rule::{AccessRules, RuleAction, RuleMatches, RuleTarget};
pub use self::schema::schema;
pub use self::secret::Secret;
use self::table::ParseContext;
pub use self::team::{TeamConfig, Teams};
use crate::billing::{Billing, LinkId, Tariff};
use crate::presets::Preset;
use crate::{http_cache, policy};

#[derive(Clone, Debug)]
pub struct ProxyConfig {
    /// Where the ledger is kept. Without it, nothing is written.
    pub state_dir: Option<PathBuf>,
    pub listen: ListenConfig,
    pub access: AccessConfig,
    pub teams: Teams,
    pub rules: AccessRules,
    pub tls: TlsConfig,
    pub intercept: InterceptConfig,
    pub cache: CacheConfig,
    pub billing: Billing,
    /// Never empty; indexed by `LinkId`.
    pub links: Vec<LinkConfig>,
    /// Most specific first. The last matches every host.
    pub origins: Vec<Arc<OriginConfig>>,
    pub names: NamesConfig,
    pub cluster: Option<ClusterConfig>,
    pub hierarchy: Option<HierarchyConfig>,
    pub sharing: Option<SharingConfig>,
    pub pac: PacConfig,
    pub access_log: Option<AccessLogConfig>,
    /// How long a link or another node may be idle before it is probed. `None` turns probes off.
    pub probe_interval: Option<Duration>,
    pub timeouts: Timeouts,
    pub limits: Limits,
    routes: HostMatcher,
}

impl ProxyConfig {
    pub fn load(path: &Path) -> Result<Self, ConfigError> {
        let file = Some(path.to_owned());
        let text = text::read(path).map_err(|error| ConfigError {
            file: file.clone(),
            line: None,
            key: String::new(),
            problem: format!("cannot read the config: {error}"),
        })?;
        let folder = path.parent().unwrap_or(Path::new(""));
        Self::parse(&text, folder).map_err(|error| ConfigError { file, ..error })
    }

    /// Relative paths in `text` start at `folder`.
    pub fn parse(text: &str, folder: &Path) -> Result<Self, ConfigError> {
        let text = text::normalise(text);
        file::read(&text, &ParseContext::new(folder)).map_err(|error| error.locate(&text))
    }

    /// A key that differs from `running`, and that cannot be changed by a reload.
    pub fn needs_restart(&self, running: &Self) -> Option<&'static str> {
        let (new, old) = (self, running);
        let changes = [
            ("listen", new.listen != old.listen),
            ("state_dir", new.state_dir != old.state_dir),
            ("cache.disk", (new.cache.disk > 0) != (old.cache.disk > 0)),
            // Responses already cached under the new suffix were never verified.
            ("names.suffix", new.names.suffix != old.names.suffix),
            (
                "names.ad_hoc",
                new.names.interface() != old.names.interface(),
            ),
            ("cluster", new.cluster != old.cluster),
            ("sharing", new.sharing != old.sharing),
            // The space that peers may pin is a fraction of the capacity.
            ("cache", new.sharing.is_some() && new.cache != old.cache),
        ];
        (changes.into_iter()).find_map(|(key, has_changed)| has_changed.then_some(key))
    }
}

/// Reads a UTF-8 or UTF-16 text file, and converts its line endings to LF.
pub fn read_text(path: &Path) -> std::io::Result<String> {
    Ok(text::normalise(&text::read(path)?))
}

/// The config used when there is no file: both ports on loopback, and one link at 1 per GB.
impl Default for ProxyConfig {
    fn default() -> Self {
        Self::parse("", Path::new("")).expect("every table is optional")
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct ListenConfig {
    pub proxy: SocketAddr,
    pub admin: SocketAddr,
    pub tls: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct UserCredentials {
    pub name: String,
    pub password: Secret,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct TlsConfig {
    /// The TLS listener's certificates. SNI selects one; the first is the default.
    pub certificates: Vec<CertificateFiles>,
    /// PEM files of roots that are trusted for origins, beside the system's.
    pub extra_roots: Vec<PathBuf>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CertificateFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
}

#[derive(Clone, Debug, PartialEq)]
pub struct CacheConfig {
    /// Bytes.
    pub memory: u64,
    /// Bytes; 0 for no disk tier. Otherwise there is a `state_dir`.
    pub disk: u64,
    /// The free space to leave on the disk tier's file system, if not the default.
    pub disk_reserve: Option<u64>,
    /// The most slices that the disk tier's index may hold, under a memory limit.
    pub max_disk_slices: Option<u64>,
    pub policy: policy::Settings,
    /// Makes the policy's random choices repeatable.
    pub seed: Option<u64>,
}

/// An uplink and its tariff.
#[derive(Clone, Debug, PartialEq)]
pub struct LinkConfig {
    pub name: Arc<str>,
    pub tariff: Tariff,
    /// The local address that connections are made from.
    pub source: Option<IpAddr>,
    /// The network interface that connections are bound to.
    pub interface: Option<String>,
    pub parent: Option<Parent>,
    /// The bytes a second that downloads share equally.
    pub capacity: Option<u64>,
}

/// A proxy that a link's traffic goes through.
#[derive(Clone, Debug, PartialEq)]
pub struct Parent {
    pub protocol: ParentProtocol,
    /// Host and port, without credentials.
    pub address: Authority,
    pub credentials: Option<UserCredentials>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ParentProtocol {
    Http,
    Socks5,
}

/// How the hosts that match a pattern are fetched and cached.
#[derive(Clone, Debug)]
pub struct OriginConfig {
    pub host: HostPattern,
    pub mount: Mount,
    /// The users and teams that are served, if the config lists them.
    pub allow: Option<Vec<String>>,
    /// Never empty. Among links with equal prices, the first is used.
    pub links: Arc<[LinkId]>,
    pub upstream: Option<Upstream>,
    pub preset: Option<Arc<Preset>>,
    pub overrides: http_cache::Overrides,
    pub request_headers: Vec<HeaderRewrite>,
    /// Applied before the caching rules read the response.
    pub response_headers: Vec<HeaderRewrite>,
}

/// Where a reverse-proxied origin is fetched from.
#[derive(Clone, Debug, PartialEq)]
pub struct Upstream {
    pub scheme: Scheme,
    pub authority: Authority,
    /// Put before each request's path. Empty, or `/like/this` with no slash at the end.
    pub base_path: String,
    /// Whether `Host` names the upstream, rather than what the client asked for.
    pub use_upstream_host: bool,
    /// Whether to speak HTTP/2 without TLS, by prior knowledge.
    pub h2c: bool,
    pub credentials: Option<Arc<UpstreamCredentials>>,
}

impl Upstream {
    pub fn port(&self) -> u16 {
        let default = if self.scheme == Scheme::HTTPS {
            443
        } else {
            80
        };
        self.authority.port_u16().unwrap_or(default)
    }
}

impl std::fmt::Display for Upstream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.base_path)
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum HeaderRewrite {
    Set(HeaderName, HeaderValue),
    Remove(HeaderName),
}

impl HeaderRewrite {
    pub fn apply(rewrites: &[Self], headers: &mut HeaderMap) {
        for rewrite in rewrites {
            match rewrite {
                Self::Set(name, value) => headers.insert(name, value.clone()),
                Self::Remove(name) => headers.remove(name),
            };
        }
    }
}

/// What the proxy auto-config file tells browsers.
#[derive(Clone, Debug)]
pub struct PacConfig {
    /// Where browsers reach the proxy, if not at the address that they fetched the file from.
    pub address: Option<Authority>,
    pub bypass_hosts: Vec<HostPattern>,
    pub bypass_networks: Vec<IpNet>,
    /// Whether browsers go direct while the proxy is down.
    pub fall_back: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct AccessLogConfig {
    /// Standard output if `None`.
    pub path: Option<PathBuf>,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum LogFormat {
    Json,
    Squid,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Timeouts {
    /// For DNS, TCP, a parent's handshake and TLS together.
    pub connect: Duration,
    /// From the end of a request to its response headers.
    pub response: Duration,
    /// Without progress in a body, in either direction.
    pub stall: Duration,
    /// For the headers of a client's next request.
    pub idle: Duration,
    /// Without a byte either way in a tunnel or an upgraded connection.
    pub tunnel: Duration,
    /// For the response headers of another client's fetch of the same object.
    pub join: Duration,
    /// For open requests to finish at shutdown.
    pub drain: Duration,
}

impl Default for Timeouts {
    fn default() -> Self {
        Self {
            connect: Duration::from_secs(10),
            response: Duration::from_secs(60),
            stall: Duration::from_secs(300),
            idle: Duration::from_secs(60),
            tunnel: Duration::from_secs(900),
            join: Duration::from_secs(5),
            drain: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Limits {
    /// Client connections open at once.
    pub connections: usize,
    /// Connections open at once from one IPv4 address, or one IPv6 /64.
    pub connections_per_client: usize,
    /// Requests at once on an HTTP/2 connection.
    pub streams: usize,
    /// Misses that are waiting for their response headers.
    pub fetches: usize,
    /// Bytes in the start line and headers of a request or a response.
    pub head_size: usize,
    /// Variants stored for one URL.
    pub variants: usize,
    /// Resident bytes of the whole process. `None` stands for the cgroup's limit.
    pub memory: Option<u64>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            connections: 50_000,
            connections_per_client: 20_000,
            streams: 256,
            fetches: 20_000,
            head_size: 128 * 1024,
            memory: None,
            variants: 32,
        }
    }
}
