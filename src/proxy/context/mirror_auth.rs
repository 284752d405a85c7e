//! What presets remember between requests: the secret that seals links, and who was accepted.
//!
//! Invariant: credentials are held only as hashes, and only in memory.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use data_encoding::HEXLOWER;
use http::{HeaderMap, HeaderValue};
use moka::sync::Cache;
use ring::hmac;

use crate::config::{OriginConfig, ProxyConfig};
use crate::http_cache::{CacheKey, RequestUrl};
use crate::presets::{LinkSigner, MirrorRule, fingerprint};

pub struct MirrorAuthCache {
    secret: OnceLock<LinkKey>,
    accepted: Cache<[u8; 32], ()>,
    /// By repository, the blob that was last read from it with credentials.
    blobs: Cache<String, Arc<Blob>>,
}

pub struct Blob {
    pub target: RequestUrl,
    pub rule: MirrorRule,
}

type LinkKey = [u8; 32];

impl MirrorAuthCache {
    pub fn new() -> Self {
        let accepted = Cache::builder().max_capacity(MAX_ACCEPTED);
        Self {
            secret: OnceLock::new(),
            accepted: accepted.time_to_live(ACCEPTED_LIFETIME).build(),
            blobs: (Cache::builder().max_capacity(MAX_BLOB_URL_BYTES))
                .weigher(|_, blob: &Arc<Blob>| blob.target.as_str().len() as u32)
                .build(),
        }
    }

    /// Reads or makes the secret, if this config is the first to need one. Blocks.
    pub fn prepare(&self, config: &ProxyConfig) {
        let mut presets = config.origins.iter().filter_map(|origin| origin.preset);
        if !presets.any(|preset| preset.rewrites_links()) {
            return;
        }
        self.secret.get_or_init(|| {
            // A link that one node has made may be followed at another.
            if let Some(cluster) = &config.cluster {
                let key = hmac::Key::new(hmac::HMAC_SHA256, cluster.secret.expose().as_bytes());
                let secret = hmac::sign(&key, b"links");
                return secret.as_ref().try_into().expect("SHA-256 has 32 bytes");
            }
            let path = config.state_dir.as_ref().map(|it| it.join(SECRET_FILE));
            let kept = path.as_deref().and_then(|path| {
                let complain = |error: &io::Error| {
                    let path = path.display();
                    tracing::warn!("cannot use {path}, so links last until a restart: {error}");
                };
                read_or_make(path).inspect_err(complain).ok()
            });
            kept.unwrap_or_else(rand::random)
        });
    }

    pub fn seal(&self, origin: &OriginConfig) -> LinkSigner {
        // Without a secret, no preset of this config makes or reads a link.
        let secret = self.secret.get().copied().unwrap_or_else(rand::random);
        LinkSigner::new(&secret, &origin.host.to_string())
    }

    pub fn record_accepted(
        &self,
        (target, request): (&RequestUrl, &HeaderMap),
        rule: &MirrorRule,
        version: &HeaderValue,
    ) {
        let Some(print) = fingerprint(&rule.key, version, request) else {
            return;
        };
        self.accepted.insert(print, ());
        if let Some(repository) = rule.repository(target).filter(|_| rule.is_blob())
            && let Some(target) = target.join(target.path())
        {
            let rule = rule.clone();
            self.blobs.insert(repository, Blob { target, rule }.into());
        }
    }

    pub fn was_accepted(&self, key: &CacheKey, request: &HeaderMap, version: &HeaderValue) -> bool {
        fingerprint(key, version, request).is_some_and(|print| self.accepted.contains_key(&print))
    }

    pub fn blob_in(&self, repository: &str) -> Option<Arc<Blob>> {
        self.blobs.get(repository)
    }
}

/// The file is one line: its version, a space, and the secret in hexadecimal.
fn read_or_make(path: &Path) -> io::Result<LinkKey> {
    match fs::read_to_string(path) {
        Ok(text) => {
            let hex = text.trim().strip_prefix("1 ");
            let bytes = hex.and_then(|hex| HEXLOWER.decode(hex.as_bytes()).ok());
            let secret = bytes.and_then(|bytes| bytes.try_into().ok());
            secret.ok_or_else(|| io::Error::other("it is damaged, or of a later version"))
        }
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            let secret: LinkKey = rand::random();
            let mut options = OpenOptions::new();
            let mut file = options
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(path)?;
            file.write_all(format!("1 {}\n", HEXLOWER.encode(&secret)).as_bytes())?;
            file.sync_all().map(|()| secret)
        }
        Err(error) => Err(error),
    }
}

const SECRET_FILE: &str = "links.key";
const MAX_ACCEPTED: u64 = 50_000;
const ACCEPTED_LIFETIME: Duration = Duration::from_hours(1);
const MAX_BLOB_URL_BYTES: u64 = 1 << 20;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_of_format_1_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("1 {}\n", "2a".repeat(32))).unwrap();
        assert_eq!(read_or_make(file.path()).unwrap(), [42; 32]);
    }
}
