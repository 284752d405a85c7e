//! The caches that can be measured, and how each is set up.
//!
//! Each is a proxy on loopback with one worker, keep-alive origin connections, no access log, and
//! the same cache capacity.

mod farthing;
mod haproxy;
mod nginx;
mod squid;
mod trafficserver;
mod varnish;

use std::fs;
use std::net::SocketAddr;
use std::path::Path;

use ::farthing::demo::Origins;
use anyhow::Context;

pub const PROXIES: &[ProxyUnderTest] = &[
    farthing::PROXY,
    nginx::PROXY,
    nginx::WITH_NOPUSH,
    haproxy::PROXY,
    varnish::PROXY,
    trafficserver::PROXY,
    squid::PROXY,
];

pub struct ProxyUnderTest {
    pub name: &'static str,
    pub protocols: &'static [ClientProtocol],
    /// Whether the proxy is configured to use [`CacheCapacity::disk`].
    pub has_disk: bool,
    /// Writes the proxy's config, and returns the command that runs it in the foreground.
    pub prepare: fn(&ProxySetup) -> anyhow::Result<Vec<String>>,
}

/// How clients talk to a cache.
#[derive(Clone, Copy, PartialEq)]
pub enum ClientProtocol {
    Plain,
    Tls,
    /// Over TLS.
    Http2,
    /// Through `CONNECT`, straight to the origin.
    Tunnel,
}

/// The settings from which each proxy's config is written.
pub struct ProxySetup<'a> {
    pub farthing: &'a Path,
    pub folder: &'a Path,
    pub listen: SocketAddr,
    pub admin: SocketAddr,
    pub origins: &'a Origins,
    pub capacity: CacheCapacity,
    pub protocol: ClientProtocol,
    /// Extra config text. Only farthing uses it.
    pub extra_config: &'a str,
}

/// The capacity of a cache.
#[derive(Clone, Copy)]
pub struct CacheCapacity {
    pub bytes: u64,
    /// Disk capacity in addition to `bytes`, for a cache with separate memory and disk tiers.
    pub disk: u64,
    /// The mean object size, for a cache that can only be limited by object count.
    pub object_size: u64,
}

impl ProxyUnderTest {
    pub fn named(name: &str) -> anyhow::Result<&'static Self> {
        let names: Vec<_> = PROXIES.iter().map(|proxy| proxy.name).collect();
        let proxy = PROXIES.iter().find(|proxy| proxy.name == name);
        proxy.with_context(|| format!("the servers are {}", names.join(", ")))
    }
}

impl ClientProtocol {
    pub fn is_secure(self) -> bool {
        matches!(self, Self::Tls | Self::Http2)
    }
}

impl ProxySetup<'_> {
    /// Returns the file's path.
    fn write(&self, name: &str, text: impl AsRef<[u8]>) -> anyhow::Result<String> {
        let path = self.folder.join(name);
        fs::write(&path, text)?;
        Ok(path.display().to_string())
    }

    /// The paths of a new P-256 certificate and its key.
    fn certificate(&self) -> anyhow::Result<(String, String)> {
        let made = rcgen::generate_simple_self_signed(["*.example".into()])?;
        let certificate = self.write("certificate.pem", made.cert.pem())?;
        let key = self.write("key.pem", made.signing_key.serialize_pem())?;
        Ok((certificate, key))
    }
}

fn command_line<'a>(words: impl IntoIterator<Item = &'a str>) -> Vec<String> {
    words.into_iter().map(String::from).collect()
}
