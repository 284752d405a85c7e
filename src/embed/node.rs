//! Starts a node from a config.

use std::net::SocketAddr;
use std::path::Path;

use crate::config::{self, ConfigError};
use crate::server;

/// A validated config. The TOML format is the interface: see `docs/config.md`.
///
/// The default is what `farthing serve` runs with no file.
///
/// ```
/// let error = farthing::Config::parse("[cache]\nmemroy = '1GiB'", ".").unwrap_err();
/// assert_eq!((error.line, error.key.as_str()), (Some(2), "cache.memroy"));
/// ```
#[derive(Clone, Debug, Default)]
pub struct Config(config::ProxyConfig);

impl Config {
    /// Reads a config file. Relative paths in it are resolved against the file's folder.
    pub fn load(path: impl AsRef<Path>) -> Result<Self, ConfigError> {
        config::ProxyConfig::load(path.as_ref()).map(Self)
    }

    /// Parses TOML. Relative paths in it are resolved against `folder`.
    pub fn parse(toml: &str, folder: impl AsRef<Path>) -> Result<Self, ConfigError> {
        config::ProxyConfig::parse(toml, folder.as_ref()).map(Self)
    }

    /// One warning for each setting that is valid but probably a mistake.
    pub fn warnings(&self) -> Vec<String> {
        self.0.warnings()
    }
}

/// A running proxy, with its admin port.
///
/// The node logs through `tracing`, and handles no signals. Dropping it closes its ports, but only
/// [`shutdown`](Self::shutdown) waits for open requests and flushes the ledger.
pub struct Node(server::ProxyServer);

impl Node {
    /// Binds the ports and serves on them, in the current tokio runtime, which needs its I/O and
    /// time drivers.
    pub async fn start(config: Config) -> Result<Self, NodeError> {
        Ok(Self(
            server::ProxyServer::start(config.0)
                .await
                .map_err(NodeError)?,
        ))
    }

    /// Where `listen.proxy` was bound.
    pub fn proxy_address(&self) -> SocketAddr {
        self.0.proxy_address()
    }

    /// Where `listen.tls` was bound, if it is set.
    pub fn tls_address(&self) -> Option<SocketAddr> {
        self.0.tls_address()
    }

    /// Where `listen.admin` was bound.
    pub fn admin_address(&self) -> SocketAddr {
        self.0.admin_address()
    }

    /// Applies `config` to new requests, and keeps the cache and the ledger. On an error, the old
    /// config stays in effect. Blocks while it reads certificates.
    pub fn reload(&self, config: Config) -> Result<(), NodeError> {
        self.0.reload(config.0).map_err(NodeError)
    }

    /// Stops accepting connections, waits up to `timeouts.drain` for the open ones, and flushes the
    /// ledger, the disk tier and the access log.
    pub async fn shutdown(self) -> Result<(), NodeError> {
        self.0.shutdown().await.map_err(NodeError)
    }
}

/// Why a node could not start, reload or stop. Its message is for the operator.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
pub struct NodeError(server::ServerError);
