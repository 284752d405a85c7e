//! Keeps the index and the policy in step. It is changed under the store's one lock.
//!
//! Invariants: every part of every object is an item that the policy holds, and the reverse.
//! A listed object has a part or a fill. An unlisted one keeps its parts only while it is being
//! read or filled, so that a download outlives the version that it began with.

use std::ops::Range;
use std::sync::Arc;

use foldhash::HashMap;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::index::Index;
use super::object::Object;
use crate::config;
use crate::policy::{self, Admission, Item, ItemId, MissPrice, Policy, Refusal, RouteId, Shadows};
use crate::rules::Stored;

pub struct Inventory {
    pub index: Index,
    pub settings: config::Cache,
    pub counts: Counts,
    /// The bytes of body that items are charged for.
    pub bodies: u64,
    pub shadows: Shadows,
    policy: Box<dyn Policy>,
    prices: Vec<MissPrice>,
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
    pub fn new(index: Index, settings: &config::Cache) -> Self {
        let (policy, shadows) = policies(settings);
        Self {
            index,
            settings: settings.clone(),
            counts: Counts::default(),
            bodies: 0,
            policy,
            shadows,
            prices: Vec::new(),
            holdings: HashMap::default(),
            serials: 0,
        }
    }

    /// Changes the budget or the policy. The new policy is offered all that is held.
    pub fn reconfigure(&mut self, settings: &config::Cache) {
        self.settings = settings.clone();
        (self.policy, self.shadows) = policies(settings);
        for (route, price) in (0..).zip(self.prices.clone()) {
            self.set_price(RouteId(route), price);
        }
        let mut evicted = Vec::new();
        for &Holding { item, .. } in self.holdings.values() {
            if self.policy.miss(item, &mut evicted) != Admission::Admitted {
                evicted.push(item.id);
            }
        }
        self.evict(evicted);
    }

    pub fn set_price(&mut self, route: RouteId, price: MissPrice) {
        let index = route.0 as usize;
        if self.prices.len() <= index {
            self.prices.resize(index + 1, MissPrice::default());
        }
        self.prices[index] = price;
        self.policy.set_price(route, price);
    }

    pub fn hit(&mut self, id: ItemId) {
        self.policy.hit(id);
        if self.shadows.sample().includes(id)
            && let Some(holding) = self.holdings.get(&id)
        {
            self.tell_shadows(holding.item);
        }
    }

    fn tell_shadows(&mut self, item: Item) {
        let price = self.prices.get(item.route.0 as usize);
        self.shadows
            .request(item, price.copied().unwrap_or_default());
    }

    /// Asks the policy for a part with room for `room`, of which `size` bytes are expected.
    pub fn claim(
        &mut self,
        object: &Arc<Object>,
        room: Range<u64>,
        size: u64,
    ) -> Result<Claim, Refusal> {
        let head = object.head();
        let item = Item {
            id: self.free_id(object, room.start),
            size: size.saturating_add(overhead(object, &head)),
            transfer: size.saturating_add(HEADS_ON_THE_WIRE),
            route: object.route,
        };
        if self.shadows.sample().includes(item.id) {
            self.tell_shadows(item);
        }
        let mut evicted = Vec::new();
        let admission = self.policy.miss(item, &mut evicted);
        self.evict(evicted);
        if let Admission::Refused(refusal) = admission {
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

    /// The same each time the part is fetched, so that the policy knows it again; unless another
    /// variant or an old version has that one now.
    fn free_id(&self, object: &Object, start: u64) -> ItemId {
        let mut id = xxh3_64_with_seed(object.key.as_str().as_bytes(), start);
        while self.holdings.contains_key(&ItemId(id)) {
            id = xxh3_64(&id.to_le_bytes());
        }
        ItemId(id)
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
        self.tidy(object);
    }

    /// Restores the invariants, after an object has lost a part, a fill or a reader.
    pub fn tidy(&mut self, object: &Arc<Object>) {
        let mut content = object.content.lock();
        if content.is_hollow() {
            drop(content);
            self.index.unlist(object);
        } else if content.is_abandoned() {
            for part in std::mem::take(&mut content.parts).iter() {
                self.policy.remove(part.item);
                self.shadows.remove(part.item);
                self.forget(part.item);
            }
        }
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

fn policies(settings: &config::Cache) -> (Box<dyn Policy>, Shadows) {
    let seed = settings.seed.unwrap_or_else(rand::random);
    (
        policy::new(settings.policy, settings.memory, seed),
        Shadows::new(settings.policy, settings.memory, seed),
    )
}

fn body_of(item: &Item) -> u64 {
    item.transfer - HEADS_ON_THE_WIRE
}

/// What a part takes beside its bytes. Any part may be an object's last, so each pays for the head.
fn overhead(object: &Object, head: &Stored) -> u64 {
    BOOKKEEPING + (object.key.as_str().len() + head.size()) as u64
}

/// The object itself, and its entries in the index, in `holdings` and in the policy.
const BOOKKEEPING: u64 = 640;
/// A usual request head and response head, which a miss pays for too.
const HEADS_ON_THE_WIRE: u64 = 400;
