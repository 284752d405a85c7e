//! Remembers the newest version of each resource, so that no mirror can roll it back.

use http::StatusCode;
use jiff::Timestamp;
use moka::sync::Cache;

use super::error::MirrorError;
use crate::signed::wire::{Resource, Sha256Hash, SignedHead};

/// Keyed by a hash of the URL, so that all entries have the same size.
pub struct NewestVersions(Cache<Sha256Hash, SignedVersion>);

#[derive(Clone, Copy)]
pub struct SignedVersion {
    time: Timestamp,
    content: (StatusCode, Sha256Hash),
}

impl NewestVersions {
    pub fn new() -> Self {
        Self(crate::signed::lru(32 << 20, |_, _| {
            size_of::<(Sha256Hash, SignedVersion)>()
        }))
    }

    pub fn newest(&self, resource: &Resource) -> Option<SignedVersion> {
        self.0.get(&key(resource))
    }

    pub fn record(&self, resource: &Resource, signed: &SignedHead) {
        // A failure at the origin does not make the content before it obsolete.
        if !signed.status.is_server_error() {
            let seen = SignedVersion::of(signed);
            let entry = self.0.entry(key(resource));
            entry.or_insert_with_if(|| seen, |stored| stored.time < seen.time);
        }
    }
}

impl SignedVersion {
    /// An older signature of the same content is accepted, since an honest mirror may have one.
    pub fn check_rollback(&self, signed: &SignedHead) -> Result<(), MirrorError> {
        let offered = Self::of(signed);
        if offered.time < self.time && offered.content != self.content {
            return Err(MirrorError::Rollback {
                offered: offered.time,
                known: self.time,
            });
        }
        Ok(())
    }

    fn of(signed: &SignedHead) -> Self {
        Self {
            time: signed.version,
            content: (signed.status, signed.digest),
        }
    }
}

fn key(resource: &Resource) -> Sha256Hash {
    Sha256Hash::of(format!("{}{}", resource.name, resource.target()).as_bytes())
}
