//! Keeps whole objects from being evicted: on disk if there is one, or else in memory.
//!
//! A pin does not hold against a purge, a new version or a full file system.

use std::sync::Arc;

use super::lease::Lease;
use super::object::Object;
use super::tiers::Store;
use crate::policy::ItemId;

/// The room that a whole object takes in the tier that pins.
pub struct Footprint {
    /// Keeps an object that is only on disk listed.
    pub lease: Lease,
    pub size: u64,
    /// False if the policy has evicted some of it, and only a pin holds that.
    pub is_wanted: bool,
    items: Vec<(ItemId, u64)>,
}

impl Store {
    /// The objects that are in memory, or in use. It takes time in step with their number.
    pub fn listed(&self) -> impl Iterator<Item = Arc<Object>> {
        self.by_key.iter().flat_map(|(_, objects)| objects.to_vec())
    }

    pub fn lease(self: &Arc<Self>, object: &Arc<Object>) -> Lease {
        Lease::new(self, object)
    }

    /// `None` unless the tier that pins has all of it.
    pub fn footprint(self: &Arc<Self>, object: &Arc<Object>) -> Option<Footprint> {
        let (lease, length) = (self.lease(object), object.length()?);
        let items = match &self.disk {
            Some(disk) => disk.footprint(object.version, length)?,
            None => self.footprint_in_memory(object, length)?,
        };
        (!items.is_empty()).then(|| Footprint {
            lease,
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
        let inventory = self.inventory.lock();
        let parts = &object.content.lock().parts;
        let items = parts.iter().map(|part| {
            let (size, is_wanted) = inventory.footprint(part.item)?;
            Some((part.item, size, is_wanted))
        });
        (parts.held_until(0, length) >= length).then(|| items.collect())?
    }

    /// Replaces the pins. What only a pin was holding is evicted.
    pub fn pin(&self, objects: &[Footprint]) {
        let items = objects.iter().flat_map(|object| &object.items);
        let pins = items.copied().collect();
        match &self.disk {
            Some(disk) => disk.pin(pins),
            None => self.inventory().pin(pins),
        }
    }
}
