//! Remembers the newest version of each resource, so that no mirror can roll it back.

use http::StatusCode;
use jiff::Timestamp;
use moka::sync::Cache;

use super::fault::Fault;
use crate::names::wire::{Digest, Resource, Sealed};

/// Keyed by a hash of the URL, so that all entries have the same size.
pub struct Versions(Cache<Digest, Version>);

#[derive(Clone, Copy)]
pub struct Version {
    time: Timestamp,
    content: (StatusCode, Digest),
}

impl Versions {
    pub fn new() -> Self {
        Self(crate::names::lru(32 << 20, |_, _| {
            size_of::<(Digest, Version)>()
        }))
    }

    pub fn newest(&self, resource: &Resource) -> Option<Version> {
        self.0.get(&key(resource))
    }

    pub fn note(&self, resource: &Resource, sealed: &Sealed) {
        // A failure at the origin does not make the content before it obsolete.
        if !sealed.status.is_server_error() {
            let seen = Version::of(sealed);
            let entry = self.0.entry(key(resource));
            entry.or_insert_with_if(|| seen, |held| held.time < seen.time);
        }
    }
}

impl Version {
    /// An older signature of the same content is accepted, since an honest mirror may have one.
    pub fn allows(&self, sealed: &Sealed) -> Result<(), Fault> {
        let offered = Self::of(sealed);
        if offered.time < self.time && offered.content != self.content {
            return Err(Fault::Rollback {
                offered: offered.time,
                known: self.time,
            });
        }
        Ok(())
    }

    fn of(sealed: &Sealed) -> Self {
        Self {
            time: sealed.version,
            content: (sealed.status, sealed.digest),
        }
    }
}

fn key(resource: &Resource) -> Digest {
    Digest::of(format!("{}{}", resource.name, resource.target()).as_bytes())
}
