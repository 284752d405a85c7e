//! Finds a URL's objects on disk, and adds them to the memory index.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use bytes::Bytes;

use super::disk::{Disk, Metadata, Version};
use super::object::Object;
use super::object_ref::ObjectRef;
use super::policy_items::KeyHash;
use super::pricing::PriceKey;
use super::tiers::Store;
use crate::http_cache::CacheKey;

impl Store {
    /// While the references live, [`Self::variants`] has the key's objects in both tiers.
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
        let (store, own_key) = (self.clone(), key.clone());
        let load = move || Arc::new(store.load_from_disk_blocking(&own_key, price_key)) as _;
        let discard = || disk.discard_unknown(KeyHash::of(key), &versions(&refs));
        let loading = (self.disk_lookups).run(&disk.threads, key.clone(), load, discard);
        match loading.await {
            Ok(_loaded) => self.indexed_refs(key),
            Err(timeout) => {
                disk.timed_out(timeout);
                refs
            }
        }
    }

    /// Like [`Self::load_from_disk`], for what a fetch may have stored since that was called.
    pub async fn reload_from_disk(
        self: &Arc<Self>,
        key: &CacheKey,
        price_key: PriceKey,
    ) -> Vec<ObjectRef> {
        match &self.disk {
            Some(disk) if !disk.versions(KeyHash::of(key)).is_empty() => {
                Box::pin(self.load_from_disk(key, price_key)).await
            }
            _ => Vec::new(),
        }
    }

    /// The only version of `key` on disk, if the page cache can supply its headers at once.
    ///
    /// An object of one small slice comes with its body. It is indexed only if the memory tier
    /// admits it, so it is good for one hit and must not be updated. A larger one is indexed, and
    /// comes with the reference that keeps it so.
    pub fn load_from_page_cache(
        self: &Arc<Self>,
        key: &CacheKey,
        price_key: PriceKey,
        for_sendfile: bool,
    ) -> Option<(Arc<Object>, Option<ObjectRef>)> {
        let (disk, purges) = (self.disk.as_ref()?, self.purges.load(SeqCst));
        let (version, metadata, body) = disk.find_cached(key, KeyHash::of(key))?;
        let is_small_enough =
            |body: &Bytes| self.buffers.max_chunk().is_none_or(|max| body.len() <= max);
        let object = object_on_disk(disk, version, key, metadata, price_key);
        let mut memory_tier = self.memory();
        // A purge may have changed the file since it was read.
        if self.purges.load(SeqCst) != purges {
            return None;
        }
        let Some(body) = body.filter(is_small_enough) else {
            let object_ref = memory_tier
                .reindex(&object)
                .then(|| ObjectRef::new(self, &object))?;
            return Some((object, Some(object_ref)));
        };
        disk.touch(version);
        // The body shares its allocation with the rest of the file.
        let stored = memory_tier.promote(&object, 0..body.len() as u64, || {
            Bytes::copy_from_slice(&body)
        });
        drop(memory_tier);
        if let Some(slice) = stored.filter(|_| for_sendfile) {
            self.move_to_file(&object, 0, &slice);
        }
        object.state.lock().preloaded = Some(self.buffers.charge(body));
        Some((object, None))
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
        // A purge during the read marks this, as it would mark a fetch.
        let guard = self.inflight.uncoalesced(key);
        let mut found = disk.find(key, &versions(&refs));
        found.sort_by_key(|(_, metadata)| metadata.head.recency());

        let mut memory_tier = self.memory();
        let (indexed, still_there) = (
            memory_tier.index.variants(key),
            disk.versions(KeyHash::of(key)),
        );
        found.retain(|(version, _)| still_there.contains(version) && !guard.is_purged());
        for (version, metadata) in found {
            if let Some(object) = indexed.iter().find(|object| object.version == version) {
                refs.push(ObjectRef::new(self, object));
            } else if metadata.head.length().is_none() {
                // A crash ended its fill, and nothing says how much is missing.
                disk.discard(version);
            } else {
                let object = object_on_disk(disk, version, key, metadata, price_key);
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

fn object_on_disk(
    disk: &Arc<Disk>,
    version: Version,
    key: &CacheKey,
    metadata: Metadata,
    price_key: PriceKey,
) -> Arc<Object> {
    let object = Object::of_version(
        version,
        key.clone(),
        metadata.head,
        price_key,
        metadata.allowed_clients,
    );
    object.state.lock().disk = Some(disk.clone());
    object
}

fn versions(refs: &[ObjectRef]) -> Vec<Version> {
    refs.iter()
        .map(|object_ref| object_ref.object.version)
        .collect()
}
