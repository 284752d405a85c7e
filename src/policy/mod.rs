//! Chooses what is admitted to a full store, and what is evicted for it.
//!
//! Invariant: after every call, the sizes held add up to no more than the capacity.
//!
//! Time and the random seed come from the caller, so one trace always yields the same
//! evictions. That is why a saving measured in `lab` says something about the running proxy.

use std::time::Duration;

/// Holds the byte budget. Calls that evict push the victims onto `evicted`.
pub trait Policy: Send {
    /// Sets what a miss costs on a route, which revalues all that is held for it.
    fn set_price(&mut self, route: RouteId, price: MissPrice);

    /// Records a request for an item that is held. An item that is not is ignored.
    fn hit(&mut self, id: ItemId, now: Duration);

    /// Records a request for an item that is not held, and decides whether to hold it.
    fn miss(&mut self, item: Item, now: Duration, evicted: &mut Vec<ItemId>) -> Admission;

    /// Changes the size of a held item without counting a request. An item that can no longer
    /// earn its room is itself evicted.
    fn resize(&mut self, id: ItemId, size: u64, now: Duration, evicted: &mut Vec<ItemId>);

    /// Gives up an item's room. Its popularity is remembered.
    fn remove(&mut self, id: ItemId);

    /// The bytes held.
    fn used(&self) -> u64;
}

/// Something that is held or evicted as one: a small object, or a slice of a large one.
#[derive(Clone, Copy, Debug)]
pub struct Item {
    pub id: ItemId,
    /// The bytes that holding it takes.
    pub size: u64,
    /// The bytes that fetching it again moves.
    pub transfer: u64,
    pub route: RouteId,
}

/// A well-mixed hash that names an item, the same each time it is fetched.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct ItemId(pub u64);

/// A small, dense number for a set of items that share one price.
#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct RouteId(pub u32);

/// What fetching an item again is expected to cost. Negative on a link that pays us.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct MissPrice {
    pub per_byte: f64,
    pub per_request: f64,
}

/// The outcome of a miss.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Admission {
    Admitted,
    Refused(Refusal),
}

/// Why an item is not held.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Refusal {
    /// It is larger than the whole budget.
    TooLarge,
    /// Fetching it costs nothing, or pays.
    Free,
    /// The policy would rather keep what it has.
    NotWorthIt,
}

/// The policies that the proxy can run.
#[derive(Clone, Copy, Debug, Default, Eq, PartialEq)]
pub enum Kind {
    #[default]
    CoaLearned,
    Coa,
    Lru,
    Uniform,
    TwoHit,
}

/// A policy and its tuning.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Settings {
    pub kind: Kind,
    /// The papers' ψ0, for `coa` and `uniform`.
    pub admit_rate: f64,
    pub kappa: f64,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            kind: Kind::default(),
            admit_rate: 0.01,
            kappa: 1.0,
        }
    }
}
