//! Finds objects by key, by prefix and by group.
//!
//! Invariant: an object is in the index exactly while it is marked `indexed`.

use std::collections::BTreeSet;
use std::sync::Arc;

use foldhash::HashMap;

use crate::http_cache::CacheKey;
use crate::store::object::Object;

/// The objects of one URL, oldest first.
pub type Variants = Arc<[Arc<Object>]>;

/// Unbounded, since the policy enforces the budget. Reading it takes no lock.
pub type ByKey = moka::sync::Cache<CacheKey, Variants, foldhash::quality::RandomState>;

/// The one writer of a [`ByKey`].
pub struct MemoryIndex {
    by_key: ByKey,
    /// The keys of `by_key`, in order.
    keys: BTreeSet<CacheKey>,
    /// Each group's objects, by their address.
    by_group: HashMap<Box<str>, HashMap<usize, Arc<Object>>>,
    len: u64,
}

impl MemoryIndex {
    pub fn new() -> (Self, ByKey) {
        let by_key = moka::sync::Cache::builder().build_with_hasher(Default::default());
        let index = Self {
            by_key: by_key.clone(),
            keys: BTreeSet::new(),
            by_group: HashMap::default(),
            len: 0,
        };
        (index, by_key)
    }

    pub fn variants(&self, key: &CacheKey) -> Variants {
        self.by_key.get(key).unwrap_or_default()
    }

    pub fn keys_with_prefix(&self, prefix: &str) -> Vec<CacheKey> {
        let keys = self.keys.range(CacheKey::from_name(prefix)..);
        let keys = keys.take_while(|key| key.as_str().starts_with(prefix));
        keys.cloned().collect()
    }

    pub fn group(&self, name: &str) -> Vec<Arc<Object>> {
        let members = self.by_group.get(name).into_iter().flatten();
        members.map(|(_, object)| object.clone()).collect()
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn insert(&mut self, object: &Arc<Object>) {
        object.state.lock().indexed = true;
        let others = self.variants(&object.key);
        let variants = others.iter().chain([object]).cloned().collect();
        self.by_key.insert(object.key.clone(), variants);
        self.keys.insert(object.key.clone());
        self.join_groups(object);
        self.len += 1;
    }

    pub fn remove(&mut self, object: &Arc<Object>) {
        if !std::mem::take(&mut object.state.lock().indexed) {
            return;
        }
        let variants = self.variants(&object.key);
        if variants.len() > 1 {
            let others = variants.iter().filter(|other| !Arc::ptr_eq(other, object));
            self.by_key
                .insert(object.key.clone(), others.cloned().collect());
        } else {
            self.by_key.invalidate(&object.key);
            self.keys.remove(&object.key);
        }
        self.leave_groups(object);
        self.len -= 1;
    }

    pub fn join_groups(&mut self, object: &Arc<Object>) {
        for name in object.head().groups() {
            let members = self.by_group.entry(name.clone()).or_default();
            members.insert(Arc::as_ptr(object).addr(), object.clone());
        }
    }

    pub fn leave_groups(&mut self, object: &Arc<Object>) {
        for name in object.head().groups() {
            if let Some(members) = self.by_group.get_mut(name) {
                members.remove(&Arc::as_ptr(object).addr());
                if members.is_empty() {
                    self.by_group.remove(name);
                }
            }
        }
    }
}
