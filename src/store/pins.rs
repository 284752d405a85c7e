//! Keeps whole objects from being evicted: on disk if there is one, or else in memory.
//!
//! A purge, a new version or a full file system still removes a pinned object.

use std::sync::Arc;

use super::object::Object;
use super::object_ref::ObjectRef;
use super::tiers::Store;
use crate::policy::ItemId;

/// The room that a whole object takes in the tier that pins.
pub struct Footprint {
    /// Keeps an object that is only on disk in the memory index.
    pub object_ref: ObjectRef,
    pub size: u64,
    /// False if the policy would have evicted some of it without the pin.
    pub is_wanted: bool,
    items: Vec<(ItemId, u64)>,
}

impl Store {
    /// The objects that are in memory or in use. Takes time in proportion to their number.
    pub fn indexed_objects(&self) -> impl Iterator<Item = Arc<Object>> {
        self.by_key.iter().flat_map(|(_, objects)| objects.to_vec())
    }

    pub fn object_ref(self: &Arc<Self>, object: &Arc<Object>) -> ObjectRef {
        ObjectRef::new(self, object)
    }

    /// `None` unless the tier that pins has all of it.
    pub fn footprint(self: &Arc<Self>, object: &Arc<Object>) -> Option<Footprint> {
        let (object_ref, length) = (self.object_ref(object), object.length()?);
        let items = match &self.disk {
            Some(disk) => disk.footprint(object.version, length)?,
            None => self.footprint_in_memory(object, length)?,
        };
        (!items.is_empty()).then(|| Footprint {
            object_ref,
            size: items.iter().map(|(_, size, _)| size).sum(),
            is_wanted: items.iter().all(|&(.., is_wanted)| is_wanted),
            items: items.iter().map(|&(id, size, _)| (id, size)).collect(),
        })
    }

    fn footprint_in_memory(
        &self,
        object: &Object,
        length: u64,
    ) -> Option<Vec<(ItemId, u64, bool)>> {
        let memory_tier = self.memory.lock();
        let extents = &object.state.lock().extents;
        let items = extents.iter().map(|extent| {
            let (size, is_wanted) = memory_tier.footprint(extent.item)?;
            Some((extent.item, size, is_wanted))
        });
        (extents.stored_until(0, length) >= length).then(|| items.collect())?
    }

    /// Replaces the pins. Items that were kept only by a pin are evicted.
    pub fn pin(&self, objects: &[Footprint]) {
        let items = objects.iter().flat_map(|object| &object.items);
        let pins = items.copied().collect();
        match &self.disk {
            Some(disk) => disk.pin(pins),
            None => self.memory().pin(pins),
        }
    }
}
