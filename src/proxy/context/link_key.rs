//! Loads or creates the secret that signs the links in rewritten indexes.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use data_encoding::HEXLOWER;
use ring::hmac;

use crate::config::ProxyConfig;

pub type LinkKey = [u8; 32];

/// Returns `None` if no preset of this config rewrites links. Blocks.
pub fn load(config: &ProxyConfig) -> Option<LinkKey> {
    let mut presets = config
        .origins
        .iter()
        .filter_map(|origin| origin.preset.as_ref());
    if !presets.any(|preset| preset.rewrites_links()) {
        return None;
    }
    // A link that one node has signed may be requested from another.
    if let Some(cluster) = &config.cluster {
        let key = hmac::Key::new(hmac::HMAC_SHA256, cluster.secret.expose().as_bytes());
        return hmac::sign(&key, b"links").as_ref().try_into().ok();
    }
    let path = config.state_dir.as_ref().map(|it| it.join("links.key"));
    let stored = path.as_deref().and_then(|path| {
        let warn = |error: &io::Error| {
            let path = path.display();
            tracing::warn!("cannot use {path}, so links last until a restart: {error}");
        };
        read_or_create(path).inspect_err(warn).ok()
    });
    Some(stored.unwrap_or_else(rand::random))
}

/// The file is one line: its version, a space, and the secret in hexadecimal.
fn read_or_create(path: &Path) -> io::Result<LinkKey> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_of_format_1_is_read() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fs::write(&file, format!("1 {}\n", "2a".repeat(32))).unwrap();
        assert_eq!(read_or_create(file.path()).unwrap(), [42; 32]);
    }
}
