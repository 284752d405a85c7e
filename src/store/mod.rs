//! Objects in memory: one fill, many readers.
//!
//! An [`Object`] is one version of one variant. A [`Fill`] brings a range of its body through a
//! window that all its [`Reader`]s share, and keeps the parts that the policy admits. [`Flights`]
//! lets concurrent misses share a fetch before there is an object at all.
//!
//! Invariants: what is kept never exceeds the budget, and a hit waits for no global lock. Locks
//! are taken in this order: inventory, an object's content, a window.

mod fill;
mod flights;
mod hits;
mod index;
mod inventory;
mod object;
mod parts;
mod purge;
mod reader;
mod source;
mod window;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::{Mutex, MutexGuard};

use self::fill::Fill;
pub use self::fill::{Filling, NotKept};
pub use self::flights::{Flight, Flights, Landing, Role, Tag};
use self::hits::Hits;
pub use self::index::Variants;
use self::index::{ByKey, Index};
pub use self::inventory::Counts;
use self::inventory::Inventory;
pub use self::object::{Coverage, Object};
pub use self::purge::{Selection, Severity};
pub use self::reader::{Read, Reader};
pub use self::source::{Failure, Source};
use self::window::Allowance;
pub use self::window::Cursor;
use crate::config;
use crate::policy::{ItemId, MissPrice, RouteId, ShadowCosts};
use crate::rules::{Key, Stored};

pub struct Store {
    pub flights: Arc<Flights>,
    by_key: ByKey,
    hits: Hits,
    inventory: Mutex<Inventory>,
    allowance: Arc<Allowance>,
}

/// A storable response whose head has just arrived.
pub struct Arrival<'a> {
    pub object: Arc<Object>,
    /// The bytes that its body has. It ends at `u64::MAX` if the length is unknown.
    pub range: Range<u64>,
    /// The fields of the request that it answers.
    pub request: &'a HeaderMap,
    /// How many variants its URL may have.
    pub most_variants: usize,
}

pub struct Usage {
    pub capacity: u64,
    pub used: u64,
    /// The part of `used` that is bodies, held or on their way.
    pub bodies: u64,
    pub objects: u64,
    pub counts: Counts,
}

impl Store {
    pub fn new(settings: &config::Cache) -> Arc<Self> {
        let (index, by_key) = Index::new();
        Arc::new(Self {
            flights: Flights::new(),
            by_key,
            hits: Hits::default(),
            inventory: Mutex::new(Inventory::new(index, settings)),
            allowance: Allowance::new(WINDOW_MEMORY + settings.memory / 16),
        })
    }

    pub fn variants(&self, key: &Key) -> Option<Variants> {
        self.by_key.get(key)
    }

    /// All of `range` at once, if one slice holds it. This counts as a hit.
    pub fn read_at_once(&self, object: &Object, range: Range<u64>) -> Option<Bytes> {
        let (mut data, item) = object.content.lock().parts.read(range.start)?;
        let length = range.end - range.start;
        if (data.len() as u64) < length {
            return None;
        }
        data.truncate(length as usize);
        self.hit(item);
        Some(data)
    }

    /// Counts a hit that reads no bytes: it needed only the head.
    pub fn touch(&self, object: &Object) {
        let first = object
            .content
            .lock()
            .parts
            .iter()
            .next()
            .map(|part| part.item);
        if let Some(item) = first {
            self.hit(item);
        }
    }

    /// Lists a new response in place of those that it outdates, and begins its fill. If it is one
    /// more range of a version that is already listed, the fill is for that object instead.
    pub fn insert(self: &Arc<Self>, flight: &Flight, arrival: Arrival) -> Filling {
        let Arrival { object, range, .. } = arrival;
        let mut inventory = self.inventory();
        if flight.is_purged() {
            return Fill::begin(self, &mut inventory, object, range);
        }
        let head = object.head();
        let is_part = head.length().is_some_and(|length| range != (0..length));
        let variants = inventory.index.variants(&object.key);
        let (outdated, others): (Vec<_>, Vec<_>) =
            (variants.iter()).partition(|old| head.replaces(&old.head(), arrival.request));
        if let Some(&same) = outdated.iter().find(|old| {
            is_part && old.audience == object.audience && head.same_representation(&old.head())
        }) {
            let filling = Fill::begin(self, &mut inventory, same.clone(), range);
            inventory.rewrite_head(same, head);
            return filling;
        }
        let excess = (others.len() + 1).saturating_sub(arrival.most_variants);
        for old in outdated.into_iter().chain(others.into_iter().take(excess)) {
            inventory.retire(old);
        }
        inventory.index.list(&object);
        Fill::begin(self, &mut inventory, object, range)
    }

    /// Begins a fill of one more range of `object`.
    pub fn extend(self: &Arc<Self>, object: &Arc<Object>, range: Range<u64>) -> Filling {
        Fill::begin(self, &mut self.inventory(), object.clone(), range)
    }

    /// Takes in what the origin has said about `object`, unless a purge has overtaken it.
    pub fn refresh(&self, flight: &Flight, object: &Arc<Object>, mut head: Arc<Stored>) {
        let mut inventory = self.inventory();
        if let (None, Some(length)) = (head.length(), object.length()) {
            head = head.with_length(length).into();
        }
        if !flight.is_purged() {
            inventory.rewrite_head(object, head);
        }
    }

    /// Takes an object that the origin has disowned out of the index.
    pub fn retire(&self, object: &Arc<Object>) {
        self.inventory().retire(object);
    }

    pub fn set_price(&self, route: RouteId, price: MissPrice) {
        self.inventory().set_price(route, price);
    }

    pub fn reconfigure(&self, settings: &config::Cache) {
        let mut inventory = self.inventory();
        if inventory.settings != *settings {
            inventory.reconfigure(settings);
        }
    }

    pub fn usage(&self) -> Usage {
        let inventory = self.inventory();
        Usage {
            capacity: inventory.settings.memory,
            used: inventory.used(),
            bodies: inventory.bodies,
            objects: inventory.index.len(),
            counts: inventory.counts,
        }
    }

    /// What other policies and sizes would have cost since this was last asked.
    pub fn take_shadow_costs(&self) -> ShadowCosts {
        self.inventory().shadows.take_costs()
    }

    /// Frees what the index has put off freeing. To be called about once a second.
    pub fn sweep(&self) {
        self.by_key.run_pending_tasks();
    }

    fn hit(&self, item: ItemId) {
        if self.hits.record(item)
            && let Some(mut inventory) = self.inventory.try_lock()
        {
            self.hits.drain(|item| inventory.hit(item));
        }
    }

    /// The inventory, with the policy told of every hit so far.
    fn inventory(&self) -> MutexGuard<'_, Inventory> {
        let mut inventory = self.inventory.lock();
        self.hits.drain(|item| inventory.hit(item));
        inventory
    }
}

/// What fetches in progress may buffer for slow and late readers, beside a sixteenth of the budget.
const WINDOW_MEMORY: u64 = 8 << 20;
