//! Admission and eviction policies: what a full cache admits, and what it evicts to make room.
//!
//! Invariant: after every call, the cached sizes add up to no more than the capacity, minus what
//! the request history takes beyond its first MiB.
//!
//! Time is counted in requests and the random seed comes from the caller, so one trace always
//! yields the same evictions. That is why a saving measured in `sim` says something about the
//! running proxy.
//!
//! A policy stores no data, so it works with any cache: report each hit and miss to it, and drop
//! what it evicts.
//!
//! ```
//! use farthing::policy::{self, Item, ItemId, MissPrice, RouteId, Settings};
//!
//! let (cheap, expensive) = (RouteId(0), RouteId(1));
//! let mut policy = policy::new(Settings::default(), 1_500, 1);
//! policy.set_price(cheap, MissPrice::per_gb(0.01));
//! policy.set_price(expensive, MissPrice::per_gb(0.09));
//!
//! let map = Item::new(ItemId(0x9e37_79b9_7f4a_7c15), 1_000, expensive);
//! let logo = Item::new(ItemId(0xbf58_476d_1ce4_e5b9), 1_000, cheap);
//! let mut evicted = Vec::new();
//! for item in [map, logo, map, logo] {
//!     if !policy.hit(item.id) {
//!         policy.miss(item, &mut evicted);
//!     }
//! }
//! // Only one fits, and recency alone would have kept the logo.
//! assert!(policy.holds(map.id) && !policy.holds(logo.id));
//! ```

pub(crate) mod admission_lru;
mod budget;
mod ghost_caches;
mod learned;
mod lru_list;
mod pinned;
mod price_factor;
mod prices;
mod settings;
#[cfg(test)]
mod tests;

use admission_lru::{AdmissionLru, TwoHit, Uniform};
pub(crate) use budget::Budget;
pub(crate) use ghost_caches::{GhostCaches, GhostCosts};
use learned::LearnedPolicy;
pub(crate) use pinned::PinningPolicy;
pub(crate) use prices::RoutePrices;
pub use settings::{Kind, Settings, UnknownKind};

/// Makes an empty policy for `capacity` bytes. Every route is free until it is given a price.
pub fn new(settings: Settings, capacity: u64, seed: u64) -> Box<dyn Policy> {
    with_budget(settings, Budget::new(capacity), seed)
}

fn with_budget(settings: Settings, budget: Budget, seed: u64) -> Box<dyn Policy> {
    let uniform = |rate| AdmissionLru::new(Uniform(rate), budget, seed);
    match settings.kind {
        Kind::CoaLearned => Box::new(LearnedPolicy::new(budget, seed)),
        Kind::Coa => Box::new(uniform(settings.admit_rate).priced(settings.kappa)),
        Kind::Lru => Box::new(uniform(1.0)),
        Kind::Uniform => Box::new(uniform(settings.admit_rate)),
        Kind::TwoHit => Box::new(AdmissionLru::new(TwoHit::new(budget), budget, seed)),
    }
}

/// Keeps a cache within its byte budget. Calls that evict push the victims onto `evicted`. Even a
/// refused miss may evict, if the history grew.
///
/// The trait is sealed, so that methods can be added.
pub trait Policy: Send + sealed::Sealed {
    /// Sets what a miss costs on a route. The price also applies to the route's cached items.
    fn set_price(&mut self, route: RouteId, price: MissPrice);

    /// Records a request for a cached item. Does nothing and returns `false` if it is not cached.
    fn hit(&mut self, id: ItemId) -> bool;

    /// Records a request for an item that is not cached, and decides whether to admit it. If the
    /// item is already cached, because two fetches raced, it is replaced.
    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission;

    /// Changes the size of a cached item without counting a request. The item itself is evicted if
    /// it is no longer worth its space.
    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>);

    /// Adds an item that had this many requests before a restart, without counting a request or
    /// applying the admission filter. If there is no room, the least valuable items are evicted,
    /// perhaps including this one.
    fn restore(&mut self, item: Item, requests: u32, evicted: &mut Vec<ItemId>);

    /// Changes the capacity, and evicts the least valuable items until the rest fit. What the
    /// policy has learned stays, and so does the limit on its history.
    fn set_capacity(&mut self, capacity: u64, evicted: &mut Vec<ItemId>);

    /// Evicts the least valuable item, if any is cached.
    fn evict_one(&mut self) -> Option<ItemId>;

    /// Removes an item and frees its space. Its popularity is remembered.
    fn remove(&mut self, id: ItemId);

    /// Whether an item is cached. Does not count as a request.
    fn holds(&self, id: ItemId) -> bool;

    /// The total size of the cached items, in bytes.
    fn used(&self) -> u64;
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for super::LearnedPolicy {}
    impl Sealed for super::PinningPolicy {}
    impl<G> Sealed for super::AdmissionLru<G> {}
}

/// The unit of admission and eviction: a small object, or a slice of a large one.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Item {
    /// The item's identity.
    pub id: ItemId,
    /// The bytes that the item takes in the cache.
    pub size: u64,
    /// The bytes transferred to fetch the item again.
    pub transfer: u64,
    /// The route whose price applies to fetching the item.
    pub route: RouteId,
}

impl Item {
    /// An item whose transfer size equals its stored size.
    pub fn new(id: ItemId, size: u64, route: RouteId) -> Self {
        Self {
            id,
            size,
            transfer: size,
            route,
        }
    }

    /// The same item with a longer or shorter body, which changes both of its sizes.
    fn resized(self, size: u64) -> Self {
        Self {
            size,
            transfer: self.transfer.saturating_add(size).saturating_sub(self.size),
            ..self
        }
    }
}

/// A well-mixed hash that identifies an item, the same each time it is fetched.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ItemId(pub u64);

/// A small, dense number for a set of items that share one price.
#[derive(Clone, Copy, Debug, Default, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct RouteId(pub u32);

/// What fetching an item again is expected to cost. Negative on a link that pays us.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct MissPrice {
    /// For each byte of [`Item::transfer`].
    pub per_byte: f64,
    /// For the fetch, whatever its size.
    pub per_request: f64,
}

impl MissPrice {
    /// A price for 10⁹ bytes, with none for the request.
    pub fn per_gb(price: f64) -> Self {
        Self {
            per_byte: price / 1e9,
            per_request: 0.0,
        }
    }
}

/// The outcome of a miss.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Admission {
    /// The item is now cached.
    Admitted,
    /// The item is not cached.
    Refused(Refusal),
}

/// Why an item was not admitted.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Refusal {
    /// The item is larger than the whole budget.
    TooLarge,
    /// Fetching the item has a zero or negative price.
    Free,
    /// The policy prefers the items that are already cached.
    NotWorthIt,
}
