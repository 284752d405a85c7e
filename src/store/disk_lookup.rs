//! Finds a URL's objects on disk, and lists them beside those in memory.

use std::sync::Arc;

use super::disk::{Metadata, Version};
use super::object::Object;
use super::object_ref::ObjectRef;
use super::policy_items::KeyHash;
use super::pricing::PriceKey;
use super::tiers::Store;
use crate::http_cache::CacheKey;

impl Store {
    /// While the leases are held, [`Self::variants`] has the key's objects in both tiers.
    pub async fn load_from_disk(
        self: &Arc<Self>,
        key: &CacheKey,
        price_key: PriceKey,
    ) -> Vec<ObjectRef> {
        let Some(disk) = &self.disk else {
            return Vec::new();
        };
        let refs = self.indexed_refs(key);
        if !disk.may_contain(KeyHash::of(key), &versions(&refs)) {
            return refs;
        }
        let (store, key) = (self.clone(), key.clone());
        let recalled =
            tokio::task::spawn_blocking(move || store.load_from_disk_blocking(&key, price_key));
        let recalled = tokio::time::timeout(DISK_TIMEOUT, recalled).await;
        recalled.ok().and_then(Result::ok).unwrap_or(refs)
    }

    pub fn load_from_disk_blocking(
        self: &Arc<Self>,
        key: &CacheKey,
        price_key: PriceKey,
    ) -> Vec<ObjectRef> {
        let mut refs = self.indexed_refs(key);
        let Some(disk) = &self.disk else {
            return refs;
        };
        // A purge that overtakes the reading is seen as it would be by a fetch.
        let guard = self.inflight.uncoalesced(key);
        let mut found = disk.find(key, &versions(&refs));
        found.sort_by_key(|(_, description)| description.head.recency());

        let mut memory_tier = self.memory();
        let (indexed, still_there) = (
            memory_tier.index.variants(key),
            disk.versions(KeyHash::of(key)),
        );
        found.retain(|(version, _)| still_there.contains(version) && !guard.is_purged());
        for (
            version,
            Metadata {
                head,
                allowed_clients,
                ..
            },
        ) in found
        {
            if let Some(object) = indexed.iter().find(|object| object.version == version) {
                refs.push(ObjectRef::new(self, object));
            } else if head.length().is_none() {
                // A crash ended its fill, and nothing says how much is missing.
                disk.discard(version);
            } else {
                let object =
                    Object::of_version(version, key.clone(), head, price_key, allowed_clients);
                object.state.lock().disk = Some(disk.clone());
                memory_tier.index.insert(&object);
                refs.push(ObjectRef::new(self, &object));
            }
        }
        drop(memory_tier);
        refs
    }

    fn indexed_refs(self: &Arc<Self>, key: &CacheKey) -> Vec<ObjectRef> {
        let variants = self.variants(key).unwrap_or_default();
        let refs = variants.iter().map(|object| ObjectRef::new(self, object));
        refs.filter(|object_ref| object_ref.object.state.lock().indexed)
            .collect()
    }
}

fn versions(refs: &[ObjectRef]) -> Vec<Version> {
    refs.iter()
        .map(|object_ref| object_ref.object.version)
        .collect()
}

/// A disk that takes longer than this over one read is treated as if it held nothing.
pub(super) const DISK_TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);
