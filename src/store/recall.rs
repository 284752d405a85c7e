//! Finds a URL's objects on disk, and lists them beside those in memory.

use std::sync::Arc;

use super::disk::{Description, Version};
use super::items::KeyHash;
use super::lease::Lease;
use super::object::Object;
use super::pricing::Route;
use super::tiers::Store;
use crate::rules::Key;

impl Store {
    /// While the leases are held, [`Self::variants`] has the key's objects in both tiers.
    pub async fn recall(self: &Arc<Self>, key: &Key, route: Route) -> Vec<Lease> {
        let Some(disk) = &self.disk else {
            return Vec::new();
        };
        let leases = self.lease_listed(key);
        if !disk.may_hold(KeyHash::of(key), &versions(&leases)) {
            return leases;
        }
        let (store, key) = (self.clone(), key.clone());
        let recalled = tokio::task::spawn_blocking(move || store.recall_blocking(&key, route));
        let recalled = tokio::time::timeout(DISK_PATIENCE, recalled).await;
        recalled.ok().and_then(Result::ok).unwrap_or(leases)
    }

    pub fn recall_blocking(self: &Arc<Self>, key: &Key, route: Route) -> Vec<Lease> {
        let mut leases = self.lease_listed(key);
        let Some(disk) = &self.disk else {
            return leases;
        };
        // A purge that overtakes the reading is seen as it would be by a fetch.
        let flight = self.flights.alone(key);
        let mut found = disk.recall(key, &versions(&leases));
        found.sort_by_key(|(_, description)| description.head.recency());

        let mut inventory = self.inventory();
        let (listed, still_there) = (
            inventory.index.variants(key),
            disk.versions(KeyHash::of(key)),
        );
        found.retain(|(version, _)| still_there.contains(version) && !flight.is_purged());
        for (version, Description { head, audience, .. }) in found {
            if let Some(object) = listed.iter().find(|object| object.version == version) {
                leases.push(Lease::new(self, object));
            } else if head.length().is_none() {
                // A crash ended its fill, and nothing says how much is missing.
                disk.discard(version);
            } else {
                let object = Object::of_version(version, key.clone(), head, route, audience);
                object.content.lock().disk = Some(disk.clone());
                inventory.index.list(&object);
                leases.push(Lease::new(self, &object));
            }
        }
        drop(inventory);
        leases
    }

    fn lease_listed(self: &Arc<Self>, key: &Key) -> Vec<Lease> {
        let variants = self.variants(key).unwrap_or_default();
        let leases = variants.iter().map(|object| Lease::new(self, object));
        leases
            .filter(|lease| lease.object.content.lock().listed)
            .collect()
    }
}

fn versions(leases: &[Lease]) -> Vec<Version> {
    leases.iter().map(|lease| lease.object.version).collect()
}

/// A disk that takes longer than this over one read is treated as if it held nothing.
pub(super) const DISK_PATIENCE: std::time::Duration = std::time::Duration::from_secs(10);
