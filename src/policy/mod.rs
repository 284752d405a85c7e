//! Chooses what is admitted to a full store, and what is evicted for it.
//!
//! Invariant: after every call, the sizes held add up to no more than the capacity, less
//! what the history of requests takes beyond its first MiB.
//!
//! Time is counted in requests and the random seed comes from the caller, so one trace always
//! yields the same evictions. That is why a saving measured in `lab` says something about the
//! running proxy.

mod budget;
pub mod gated;
mod learned;
mod price_factor;
mod prices;
mod recency;
mod settings;
mod shadows;
#[cfg(test)]
mod tests;

pub use budget::Budget;
use gated::{Gated, TwoHit, Uniform};
use learned::Learned;
pub use prices::Prices;
pub use settings::{Kind, Settings};
pub use shadows::{ShadowCosts, Shadows};

/// Makes an empty policy for `capacity` bytes. Every route is free until it is given a price.
pub fn new(settings: Settings, capacity: u64, seed: u64) -> Box<dyn Policy> {
    within(settings, Budget::new(capacity), seed)
}

/// Makes a policy for `capacity` bytes of disk, whose history has `history_limit` bytes of
/// memory, or a MiB if that is more.
pub fn for_disk(
    settings: Settings,
    capacity: u64,
    history_limit: u64,
    seed: u64,
) -> Box<dyn Policy> {
    within(settings, Budget::on_disk(capacity, history_limit), seed)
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
pub trait Policy: Send {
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

/// Something that is held or evicted as one: a small object, or a slice of a large one.
#[derive(Clone, Copy, Debug, Default)]
pub struct Item {
    pub id: ItemId,
    /// The bytes that holding it takes.
    pub size: u64,
    /// The bytes that fetching it again moves.
    pub transfer: u64,
    pub route: RouteId,
}

impl Item {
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
