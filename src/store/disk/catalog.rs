//! What the disk should hold, as its policy has decided. It does no I/O: it queues the places
//! whose files must change, and the writer brings them into line.
//!
//! Invariant: a victim is queued before the slice that displaced it, so the files never take
//! more than the budget.

use std::sync::Arc;
use std::sync::mpsc::Sender;

use bytes::Bytes;
use foldhash::{HashMap, HashSet};

use super::file;
use super::name::{BLOCK, Groups, Label, Name, Place, Version};
use super::slots::{Slot, Slots};
use crate::config;
use crate::policy::{Budget, Item, ItemId, Pinned, Policy, Refusal};
use crate::store::items::{self, HEADS_ON_THE_WIRE};
use crate::store::pricing::{PriceList, Pricing};

pub struct Catalog {
    pub slots: Slots,
    /// What is yet to be written. Readers look here first.
    pub pending: HashMap<Place, Change>,
    /// The memory that `pending` takes.
    pub backlog: u64,
    /// Versions that are kept only for those who are reading them.
    pub hidden: HashSet<Version>,
    pub evictions: u64,
    pub capacity: u64,
    /// Of every item that the policy holds, including those whose bytes are still arriving.
    places: HashMap<ItemId, Place>,
    policy: Pinned,
    pricing: Pricing,
    queue: Sender<Place>,
}

#[derive(Clone)]
pub struct Change {
    /// `None` if the file exists, and only its description changes.
    pub body: Option<Bytes>,
    pub description: Bytes,
    pub groups: Groups,
}

impl Change {
    fn weight(&self) -> u64 {
        BLOCK + (self.description.len() + self.body.as_ref().map_or(0, Bytes::len)) as u64
    }

    pub fn blocks(&self, length: u32) -> u16 {
        let size = file::size(length.into(), &self.description);
        size.div_ceil(BLOCK).try_into().unwrap_or(u16::MAX)
    }
}

impl Catalog {
    pub fn new(settings: &config::Cache, prices: Arc<PriceList>, queue: Sender<Place>) -> Self {
        Self {
            slots: Slots::default(),
            pending: HashMap::default(),
            backlog: 0,
            hidden: HashSet::default(),
            evictions: 0,
            capacity: settings.disk,
            places: HashMap::default(),
            policy: new_policy(settings),
            pricing: Pricing::new(prices),
            queue,
        }
    }

    pub fn reconfigure(&mut self, settings: &config::Cache) {
        self.capacity = settings.disk;
        self.policy = new_policy(settings);
        self.pricing.tell(&mut self.policy);
        let mut evicted = Vec::new();
        for (id, place) in std::mem::take(&mut self.places) {
            if let Some(slot) = self.slots.0.get(&place).filter(|slot| slot.item == id) {
                let (label, requests) = (slot.label, slot.requests);
                let item = self.item(id, &label);
                self.places.insert(id, place);
                self.policy.restore(item, requests.into(), &mut evicted);
            }
        }
        self.evict(evicted);
    }

    pub fn set_prices(&mut self, list: &Arc<PriceList>) {
        self.pricing.update(list, &mut self.policy);
    }

    /// Takes in a file that was found on disk.
    pub fn restore(&mut self, name: Name) {
        let Name { place, label } = name;
        if self.slots.0.contains_key(&place) {
            return;
        }
        let id = self.free_id(place);
        self.slots.0.insert(place, Slot::new(label, id));
        self.hold(id, name);
    }

    /// Asks the policy for room for a slice that is about to arrive.
    pub fn claim(&mut self, name: Name, is_vouched_for: bool) -> Result<ItemId, Refusal> {
        let id = self.free_id(name.place);
        // The rest of such a version stands or falls with its first slice.
        if name.label.all_or_nothing && self.slots.of_version(name.place.version).next().is_some() {
            self.hold(id, name);
            return self
                .places
                .contains_key(&id)
                .then_some(id)
                .ok_or(Refusal::NotWorthIt);
        }
        let (item, mut evicted) = (self.item(id, &name.label), Vec::new());
        let admission = items::admit(&mut self.policy, item, is_vouched_for, &mut evicted);
        self.evict(evicted);
        admission?;
        self.places.insert(id, name.place);
        Ok(id)
    }

    /// Puts a slice in the room that was claimed for it, if that is still there.
    pub fn fulfil(&mut self, id: ItemId, mut name: Name, change: Change) -> bool {
        let Place { version, start } = name.place;
        let is_vacant = self.slots.obstacle(version, start).is_none()
            && self
                .slots
                .next_start(version, start)
                .is_none_or(|next| next >= name.end());
        if !is_vacant {
            self.release(id, name.place);
            return false;
        }
        name.label.blocks = change.blocks(name.label.length);
        if self.is_claimed(id, name.place) {
            self.resize(id, &name.label);
        }
        if !self.is_claimed(id, name.place) {
            return false;
        }
        self.slots.0.insert(name.place, Slot::new(name.label, id));
        self.change(name.place, change);
        true
    }

    /// Gives up a claim that no slice has filled.
    pub fn release(&mut self, id: ItemId, place: Place) {
        if self.is_claimed(id, place) {
            self.places.remove(&id);
            self.policy.remove(id);
        }
    }

    fn is_claimed(&self, id: ItemId, place: Place) -> bool {
        self.places.get(&id) == Some(&place)
            && self.slots.0.get(&place).is_none_or(|slot| slot.item != id)
    }

    pub fn hit(&mut self, id: ItemId) {
        if !self.policy.hit(id) {
            return;
        }
        let Some((&place, slot)) = self
            .places
            .get(&id)
            .and_then(|place| Some((place, self.slots.0.get_mut(place)?)))
        else {
            return;
        };
        slot.requests = slot.requests.saturating_add(1);
        // The count is kept in the file's name, so it is written only as it grows by half.
        if slot.requests - slot.label.requests > slot.label.requests / 2 {
            self.enqueue(place);
        }
    }

    /// Gives a slice a new description.
    pub fn describe(&mut self, name: Name, description: Bytes, groups: Groups) {
        let body = self
            .pending
            .get(&name.place)
            .and_then(|change| change.body.clone());
        let change = Change {
            body,
            description,
            groups,
        };
        let blocks = change.blocks(name.label.length);
        if let Some(slot) = self
            .slots
            .0
            .get(&name.place)
            .filter(|slot| !slot.is_doomed && blocks != name.label.blocks)
        {
            self.resize(
                slot.item,
                &Label {
                    blocks,
                    ..name.label
                },
            );
        }
        if self
            .slots
            .0
            .get(&name.place)
            .is_some_and(|slot| !slot.is_doomed)
        {
            self.change(name.place, change);
        }
    }

    fn change(&mut self, place: Place, change: Change) {
        self.forget_change(place);
        self.backlog += change.weight();
        self.pending.insert(place, change);
        self.enqueue(place);
    }

    pub fn forget_change(&mut self, place: Place) {
        if let Some(change) = self.pending.remove(&place) {
            self.backlog -= change.weight();
        }
    }

    /// Drops a slice, and any others that are of no use without it.
    pub fn discard(&mut self, place: Place) {
        match self.slots.0.get(&place) {
            Some(slot) if slot.label.all_or_nothing => self.discard_version(place.version),
            _ => self.doom(place),
        }
    }

    pub fn discard_version(&mut self, version: Version) {
        self.hidden.remove(&version);
        for place in self.slots.files_of(version) {
            self.doom(place);
        }
    }

    /// Evicts the least worthy slices until they add up to `bytes`, and says where they were.
    pub fn shed(&mut self, bytes: u64) -> Vec<Place> {
        let enough = self.policy.used().saturating_sub(bytes);
        let mut places = Vec::new();
        while self.policy.used() > enough
            && let Some(id) = self.policy.evict_one()
        {
            places.extend(self.places.get(&id));
            self.evict(vec![id]);
        }
        places
    }

    /// Each slice of a version, with its room and whether the policy would hold it without a pin.
    pub fn footprint(&self, version: Version) -> Vec<(ItemId, u64, bool)> {
        let slice = |name: Name| {
            let item = self.slots.0[&name.place].item;
            (item, charge(&name.label), self.policy.wants(item))
        };
        self.slots.of_version(version).map(slice).collect()
    }

    pub fn pin(&mut self, pins: HashMap<ItemId, u64>) {
        let mut evicted = Vec::new();
        self.policy.pin(pins, &mut evicted);
        self.evict(evicted);
    }

    pub fn used(&self) -> u64 {
        self.policy.used()
    }

    fn hold(&mut self, id: ItemId, name: Name) {
        let (item, mut evicted) = (self.item(id, &name.label), Vec::new());
        self.places.insert(id, name.place);
        self.policy
            .restore(item, name.label.requests.into(), &mut evicted);
        self.evict(evicted);
    }

    fn resize(&mut self, id: ItemId, label: &Label) {
        let mut evicted = Vec::new();
        self.policy.resize(id, charge(label), &mut evicted);
        self.evict(evicted);
    }

    fn evict(&mut self, evicted: Vec<ItemId>) {
        for id in evicted {
            self.evictions += 1;
            if let Some(place) = self.places.remove(&id)
                && self.slots.0.get(&place).is_some_and(|slot| slot.item == id)
            {
                self.discard(place);
            }
        }
    }

    fn doom(&mut self, place: Place) {
        if let Some(slot) = self.slots.0.get_mut(&place).filter(|slot| !slot.is_doomed) {
            slot.is_doomed = true;
            self.places.remove(&slot.item);
            self.policy.remove(slot.item);
            self.forget_change(place);
            self.enqueue(place);
        }
    }

    fn enqueue(&mut self, place: Place) {
        if let Some(slot) = self.slots.0.get_mut(&place).filter(|slot| !slot.is_queued) {
            slot.is_queued = true;
            // It fails only once the writer has stopped, with the node.
            let _ = self.queue.send(place);
        }
    }

    fn free_id(&self, place: Place) -> ItemId {
        let is_taken = |id| self.places.contains_key(&id);
        place.version.key.item(place.start, is_taken)
    }

    fn item(&mut self, id: ItemId, label: &Label) -> Item {
        Item {
            id,
            size: charge(label),
            transfer: u64::from(label.length) + HEADS_ON_THE_WIRE,
            route: self.pricing.id(label.route, &mut self.policy),
        }
    }
}

fn new_policy(settings: &config::Cache) -> Pinned {
    let capacity = settings.disk - FOLDERS_SIZE.min(settings.disk / 4);
    let seed = settings.seed.unwrap_or_else(rand::random);
    let budget = Budget::on_disk(capacity, settings.memory / 20);
    Pinned::new(settings.policy, budget, seed)
}

fn charge(label: &Label) -> u64 {
    u64::from(label.blocks) * BLOCK + FOLDER_ENTRY
}

/// The folders themselves, one block each.
const FOLDERS_SIZE: u64 = 257 * BLOCK;
const FOLDER_ENTRY: u64 = 128;
