//! Keeps the index and the policy in step. It is changed under the store's one lock.
//!
//! Invariants: every part of every object is an item that the policy holds, and the reverse.
//! A listed object has a part, a fill, or a reader of its slices on disk. A retired one keeps its
//! bytes only while it is being read or filled, so that a download outlives the version that it began with.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;

use super::disk::Disk;
use super::index::Index;
use super::items::{self, HEADS_ON_THE_WIRE};
use super::object::Object;
use super::pricing::{PriceList, Pricing};
use crate::config;
use crate::policy::{Budget, Item, ItemId, Pinned, Policy, Refusal, Shadows};
use crate::rules::Stored;

pub struct Inventory {
    pub index: Index,
    pub settings: config::Cache,
    pub counts: Counts,
    /// The bytes of body that items are charged for.
    pub bodies: u64,
    pub shadows: Shadows,
    policy: Pinned,
    pricing: Pricing,
    disk: Option<Arc<Disk>>,
    holdings: HashMap<ItemId, Holding>,
    serials: u64,
}

/// Where an item's bytes are.
struct Holding {
    item: Item,
    object: Arc<Object>,
    start: u64,
}

/// Of items, since the start.
#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub admitted: u64,
    pub refused: u64,
    pub evicted: u64,
}

/// A fill's right to put bytes in a part. It is void once the part is evicted.
#[derive(Clone, Copy)]
pub struct Claim {
    pub item: ItemId,
    pub serial: u64,
    pub start: u64,
}

impl Inventory {
    pub fn new(
        index: Index,
        settings: &config::Cache,
        prices: Arc<PriceList>,
        disk: Option<Arc<Disk>>,
    ) -> Self {
        let (policy, shadows) = policies(settings);
        Self {
            index,
            settings: settings.clone(),
            counts: Counts::default(),
            bodies: 0,
            policy,
            shadows,
            pricing: Pricing::new(prices),
            disk,
            holdings: HashMap::default(),
            serials: 0,
        }
    }

    /// Changes the budget or the policy. What is held stays, as far as it fits.
    pub fn reconfigure(&mut self, settings: &config::Cache) {
        self.settings = settings.clone();
        (self.policy, self.shadows) = policies(settings);
        self.pricing.tell(&mut self.policy);
        let mut evicted = Vec::new();
        for &Holding { item, .. } in self.holdings.values() {
            self.policy.restore(item, 1, &mut evicted);
        }
        self.evict(evicted);
    }

    pub fn set_prices(&mut self, list: &Arc<PriceList>) {
        self.pricing.update(list, &mut self.policy);
    }

    pub fn hit(&mut self, id: ItemId) {
        self.policy.hit(id);
        self.disk.iter().for_each(|disk| disk.hit(id));
        if self.shadows.sample().includes(id)
            && let Some(holding) = self.holdings.get(&id)
        {
            self.tell_shadows(holding.item);
        }
    }

    fn tell_shadows(&mut self, item: Item) {
        if self.shadows.sample().includes(item.id) {
            self.shadows.request(item, self.pricing.price(item.route));
        }
    }

    /// Tells the shadows of a miss whose size was not known when it asked for admission.
    pub fn note_late_miss(&mut self, object: &Object, size: u64) {
        let id = object.version.key.item(0, |_| false);
        let item = self.item(id, object, size);
        self.tell_shadows(item);
    }

    fn item(&mut self, id: ItemId, object: &Object, size: u64) -> Item {
        Item {
            id,
            size: size.saturating_add(overhead(object, &object.head())),
            transfer: size.saturating_add(HEADS_ON_THE_WIRE),
            route: self.pricing.id(object.route, &mut self.policy),
        }
    }

    /// Asks the policy for a part with room for `room`, of which `size` bytes are expected.
    pub fn claim(
        &mut self,
        object: &Arc<Object>,
        room: Range<u64>,
        size: u64,
    ) -> Result<Claim, Refusal> {
        let is_taken = |id| self.holdings.contains_key(&id);
        let item = self.item(object.version.key.item(room.start, is_taken), object, size);
        if room.end != u64::MAX {
            self.tell_shadows(item);
        }
        let mut evicted = Vec::new();
        // With a disk tier, that is the place for what nobody has asked for yet.
        let is_vouched_for = self.disk.is_none() && object.content.lock().is_vouched_for;
        let admission = items::admit(&mut self.policy, item, is_vouched_for, &mut evicted);
        self.evict(evicted);
        if let Err(refusal) = admission {
            self.counts.refused += 1;
            return Err(refusal);
        }
        self.counts.admitted += 1;
        self.serials += 1;
        self.bodies += size;
        let claim = Claim {
            item: item.id,
            serial: self.serials,
            start: room.start,
        };
        let holding = Holding {
            item,
            object: object.clone(),
            start: room.start,
        };
        self.holdings.insert(item.id, holding);
        let parts = &mut object.content.lock().parts;
        parts.insert(item.id, claim.serial, room);
        Ok(claim)
    }

    /// Offers the policy a slice that has been read from the disk, and says whether it is kept.
    pub fn promote(&mut self, object: &Arc<Object>, start: u64, slice: &Bytes) -> bool {
        let room = start..start + slice.len() as u64;
        let stands_alone = object.is_sliced() || object.length() == Some(slice.len() as u64);
        let content = object.content.lock();
        if !stands_alone
            || !content.listed
            || content.parts.vacancy(room.clone()) != Ok(room.clone())
        {
            return false;
        }
        drop(content);
        let claimed = self.claim(object, room, slice.len() as u64);
        let parts = &mut object.content.lock().parts;
        let part = claimed
            .ok()
            .and_then(|claim| parts.starting_at(claim.start));
        part.map(|part| part.push(slice.clone())).is_some()
    }

    /// Charges an item for `size` bytes of body, which may evict it or others.
    pub fn resize(&mut self, id: ItemId, size: u64) {
        let Some(Holding { item, object, .. }) = self.holdings.get_mut(&id) else {
            return;
        };
        self.bodies = self.bodies - body_of(item) + size;
        item.size = size.saturating_add(overhead(object, &object.head()));
        item.transfer = size.saturating_add(HEADS_ON_THE_WIRE);
        let mut evicted = Vec::new();
        self.policy.resize(id, item.size, &mut evicted);
        self.evict(evicted);
    }

    pub fn rewrite_head(&mut self, object: &Arc<Object>, head: Arc<Stored>) {
        let grew = head.size() > object.head().size();
        let (listed, first) = {
            let content = object.content.lock();
            (
                content.listed,
                content.parts.iter().next().map(|part| part.item),
            )
        };
        if listed {
            self.index.leave_groups(object);
        }
        object.head.store(head);
        if listed {
            self.index.join_groups(object);
        }
        let disk = object.content.lock().disk.clone();
        disk.inspect(|disk| disk.describe(object.version, &object.description()));
        if let Some(holding) = first.filter(|_| grew).and_then(|id| self.holdings.get(&id)) {
            self.resize(holding.item.id, body_of(&holding.item));
        }
    }

    /// Gives up an item's room.
    pub fn release(&mut self, id: ItemId) {
        self.policy.remove(id);
        self.drop_part(id);
    }

    /// Takes an object out of the index. Those who are reading it can finish.
    pub fn retire(&mut self, object: &Arc<Object>) {
        self.index.unlist(object);
        let mut content = object.content.lock();
        content.retired = true;
        content
            .disk
            .iter()
            .for_each(|disk| disk.hide(object.version));
        drop(content);
        self.tidy(object);
    }

    /// Lists an object again that was unlisted only because it held nothing in memory.
    pub fn relist(&mut self, object: &Arc<Object>) {
        let is_dormant = {
            let content = object.content.lock();
            let is_on_disk =
                |disk: &Arc<Disk>| disk.versions(object.version.key).contains(&object.version);
            !content.listed && !content.retired && content.disk.as_ref().is_some_and(is_on_disk)
        };
        if is_dormant
            && self
                .index
                .variants(&object.key)
                .iter()
                .all(|other| other.version != object.version)
        {
            self.index.list(object);
        }
    }

    /// Restores the invariants, after an object has lost a part, a fill or a reader.
    pub fn tidy(&mut self, object: &Arc<Object>) {
        let mut content = object.content.lock();
        if content.is_hollow() {
            drop(content);
            self.index.unlist(object);
        } else if content.is_abandoned() {
            content
                .disk
                .take()
                .inspect(|disk| disk.discard(object.version));
            for part in std::mem::take(&mut content.parts).iter() {
                self.policy.remove(part.item);
                self.shadows.remove(part.item);
                self.forget(part.item);
            }
        }
    }

    /// The room that an item takes, and whether the policy would hold it without a pin.
    pub fn footprint(&self, id: ItemId) -> Option<(u64, bool)> {
        Some((self.holdings.get(&id)?.item.size, self.policy.wants(id)))
    }

    pub fn pin(&mut self, pins: HashMap<ItemId, u64>) {
        let mut evicted = Vec::new();
        self.policy.pin(pins, &mut evicted);
        self.evict(evicted);
    }

    pub fn used(&self) -> u64 {
        self.policy.used()
    }

    fn evict(&mut self, evicted: Vec<ItemId>) {
        self.counts.evicted += evicted.len() as u64;
        evicted.into_iter().for_each(|id| self.drop_part(id));
    }

    fn drop_part(&mut self, id: ItemId) {
        if let Some(Holding { object, start, .. }) = self.forget(id) {
            object.content.lock().parts.remove(start);
            self.tidy(&object);
        }
    }

    fn forget(&mut self, id: ItemId) -> Option<Holding> {
        let holding = self.holdings.remove(&id)?;
        self.bodies -= body_of(&holding.item);
        Some(holding)
    }
}

fn policies(settings: &config::Cache) -> (Pinned, Shadows) {
    let seed = settings.seed.unwrap_or_else(rand::random);
    (
        Pinned::new(settings.policy, Budget::new(settings.memory), seed),
        Shadows::new(settings.policy, settings.memory.max(settings.disk), seed),
    )
}

fn body_of(item: &Item) -> u64 {
    item.transfer - HEADS_ON_THE_WIRE
}

/// What a part takes beside its bytes. Any part may be an object's last, so each pays for the head.
fn overhead(object: &Object, head: &Stored) -> u64 {
    BOOKKEEPING + (object.key.as_str().len() + head.size()) as u64
}

/// The object itself, and its entries in the index, in `holdings` and in the policy: as much as a
/// flood of tiny objects shows in resident memory.
const BOOKKEEPING: u64 = 1024;
