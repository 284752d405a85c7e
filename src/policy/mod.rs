//! Chooses what is admitted to a full store, and what is evicted for it.
//!
//! Invariant: after every call, the sizes held add up to no more than the capacity, less
//! what the history of requests takes beyond its first MiB.
//!
//! Time is counted in requests and the random seed comes from the caller, so one trace always
//! yields the same evictions. That is why a saving measured in `lab` says something about the
//! running proxy.
//!
//! A policy holds no data, so it can run any cache: tell it of each hit and miss, and drop what
//! it evicts.
//!
//! ```
//! use farthing::policy::{self, Item, ItemId, MissPrice, RouteId, Settings};
//!
//! let (cheap, dear) = (RouteId(0), RouteId(1));
//! let mut policy = policy::new(Settings::default(), 1_500, 1);
//! policy.set_price(cheap, MissPrice::per_gb(0.01));
//! policy.set_price(dear, MissPrice::per_gb(0.09));
//!
//! let map = Item::new(ItemId(0x9e37_79b9_7f4a_7c15), 1_000, dear);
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

mod budget;
pub(crate) mod gated;
mod learned;
mod pinned;
mod price_factor;
mod prices;
mod recency;
mod settings;
mod shadows;
#[cfg(test)]
mod tests;

pub(crate) use budget::Budget;
use gated::{Gated, TwoHit, Uniform};
use learned::Learned;
pub(crate) use pinned::Pinned;
pub(crate) use prices::Prices;
pub use settings::{Kind, Settings, UnknownKind};
pub(crate) use shadows::{ShadowCosts, Shadows};

/// Makes an empty policy for `capacity` bytes. Every route is free until it is given a price.
pub fn new(settings: Settings, capacity: u64, seed: u64) -> Box<dyn Policy> {
    within(settings, Budget::new(capacity), seed)
}

fn within(settings: Settings, budget: Budget, seed: u64) -> Box<dyn Policy> {
    let uniform = |rate| Gated::new(Uniform(rate), budget, seed);
    match settings.kind {
        Kind::CoaLearned => Box::new(Learned::new(budget, seed)),
        Kind::Coa => Box::new(uniform(settings.admit_rate).priced(settings.kappa)),
        Kind::Lru => Box::new(uniform(1.0)),
        Kind::Uniform => Box::new(uniform(settings.admit_rate)),
        Kind::TwoHit => Box::new(Gated::new(TwoHit::new(budget), budget, seed)),
    }
}

/// Holds the byte budget. Calls that evict push the victims onto `evicted`; even a refused miss
/// may have some, if the history grew.
///
/// Only this crate implements it, so that it can gain methods.
pub trait Policy: Send + sealed::Sealed {
    /// Sets what a miss costs on a route, which revalues all that is held for it.
    fn set_price(&mut self, route: RouteId, price: MissPrice);

    /// Records a request for an item that is held. An item that is not is ignored, and the
    /// answer is then `false`.
    fn hit(&mut self, id: ItemId) -> bool;

    /// Records a request for an item that is not held, and decides whether to hold it.
    /// One that is held after all, because two fetches raced, is replaced.
    fn miss(&mut self, item: Item, evicted: &mut Vec<ItemId>) -> Admission;

    /// Changes the size of a held item without counting a request. An item that can no longer
    /// earn its room is itself evicted.
    fn resize(&mut self, id: ItemId, size: u64, evicted: &mut Vec<ItemId>);

    /// Holds an item from before a restart, which had this many requests, without counting one
    /// or passing a gate. If there is no room, the least worthy go, perhaps this one.
    fn restore(&mut self, item: Item, requests: u32, evicted: &mut Vec<ItemId>);

    /// Gives up the least worthy item, if any is held.
    fn evict_one(&mut self) -> Option<ItemId>;

    /// Gives up an item's room. Its popularity is remembered.
    fn remove(&mut self, id: ItemId);

    /// Whether an item is held. Asking is not a request.
    fn holds(&self, id: ItemId) -> bool;

    /// The bytes held.
    fn used(&self) -> u64;
}

mod sealed {
    pub trait Sealed {}

    impl Sealed for super::Learned {}
    impl Sealed for super::Pinned {}
    impl<G> Sealed for super::Gated<G> {}
}

/// Something that is held or evicted as one: a small object, or a slice of a large one.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Item {
    /// Which item it is.
    pub id: ItemId,
    /// The bytes that holding it takes.
    pub size: u64,
    /// The bytes that fetching it again moves.
    pub transfer: u64,
    /// Whose price it is fetched at.
    pub route: RouteId,
}

impl Item {
    /// An item that takes as many bytes to fetch as to hold.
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

/// A well-mixed hash that names an item, the same each time it is fetched.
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
    /// The item is held.
    Admitted,
    /// It is not.
    Refused(Refusal),
}

/// Why an item is not held.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
#[non_exhaustive]
pub enum Refusal {
    /// It is larger than the whole budget.
    TooLarge,
    /// Fetching it costs nothing, or pays.
    Free,
    /// The policy would rather keep what it has.
    NotWorthIt,
}
