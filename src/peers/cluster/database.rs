//! The client for Valkey or Redis, and whether the server is reachable.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use redis::{AsyncConnectionConfig, Client, RedisError, RedisResult, TlsCertificates};

use crate::config::ClusterStoreConfig;

pub struct Database {
    client: Client,
    prefix: String,
    is_up: AtomicBool,
    has_warned: AtomicBool,
}

pub type RedisConnection = redis::aio::MultiplexedConnection;

#[derive(Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("cannot read the CA certificates for the cluster's Redis from {}: {}", .0.display(), .1)]
    CaFile(PathBuf, std::io::Error),
    #[error("cannot use the cluster's Redis: {0}")]
    Settings(#[from] RedisError),
}

impl Database {
    /// Creates the client without connecting.
    pub fn new(settings: &ClusterStoreConfig) -> Result<Self, DatabaseError> {
        let url = settings.url.expose();
        let client = match &settings.ca {
            None => Client::open(url)?,
            Some(path) => {
                let roots = std::fs::read(path);
                let root_cert = Some(roots.map_err(|it| DatabaseError::CaFile(path.clone(), it))?);
                let client_tls = None;
                let certificates = TlsCertificates {
                    client_tls,
                    root_cert,
                };
                Client::build_with_tls(url, certificates)?
            }
        };
        Ok(Self {
            client,
            prefix: format!("{}:v1:", settings.name),
            is_up: AtomicBool::new(false),
            has_warned: AtomicBool::new(false),
        })
    }

    pub fn key(&self, name: &str) -> String {
        format!("{}{name}", self.prefix)
    }

    pub async fn connect(&self) -> RedisResult<RedisConnection> {
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(REDIS_TIMEOUT))
            .set_response_timeout(Some(REDIS_TIMEOUT));
        (self.client)
            .get_multiplexed_async_connection_with_config(&config)
            .await
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Relaxed)
    }

    pub fn mark_up(&self) {
        if !self.is_up.swap(true, Relaxed) {
            self.has_warned.store(false, Relaxed);
            tracing::info!("connected to the cluster's Redis");
        }
    }

    /// Marks Redis as down, logs the first error of an outage, and sleeps until the next retry.
    pub async fn mark_down_and_wait(&self, error: RedisError) {
        self.is_up.store(false, Relaxed);
        if !self.has_warned.swap(true, Relaxed) {
            tracing::warn!("continuing without the cluster's Redis: {error}");
        }
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Must be longer than the `BLOCK` time of any command.
const REDIS_TIMEOUT: Duration = Duration::from_secs(3);
const RETRY_INTERVAL: Duration = Duration::from_millis(250);
