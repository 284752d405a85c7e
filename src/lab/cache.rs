//! One simulated cache, running any [`SimPolicy`].
//!
//! The simulator runs the proxy's own policy code, not a copy of it.

use std::sync::Arc;

use super::contender::Contender;
use super::keyed::{Key, Keyed};
use super::object;
use crate::policy::gated::{Gate, Gated, TwoHit, Uniform};
use crate::policy::{
    self, Admission, Budget, Item, ItemId, MissPrice, Policy, Prices, RouteId, Settings,
};

pub struct Cache {
    engine: Engine,
    evicted: Vec<ItemId>,
}

enum Engine {
    Policy(Box<dyn Policy>),
    Keyed(Keyed),
}

/// The settings of a simulated cache.
#[derive(Clone)]
pub struct Setup {
    /// In bytes.
    pub capacity: u64,
    /// The miss price of each link.
    pub prices: Vec<MissPrice>,
    pub admit_rate: f64,
    pub kappa: f64,
    pub seed: u64,
    /// The true request rate of each object, by object number, in any unit. Only the ideal policies
    /// and `optimum` use it.
    pub popularity: Arc<dyn Fn(u64) -> f64 + Send + Sync>,
}

impl Setup {
    /// The default tuning, with all objects equally popular.
    pub fn new(capacity: u64, prices: Vec<MissPrice>) -> Self {
        let Settings {
            admit_rate, kappa, ..
        } = Settings::default();
        Self {
            capacity,
            prices,
            admit_rate,
            kappa,
            seed: 1,
            popularity: Arc::new(|_| 1.0),
        }
    }

    fn routes(&self) -> impl Iterator<Item = (RouteId, MissPrice)> {
        (0..).map(RouteId).zip(self.prices.iter().copied())
    }
}

impl Cache {
    pub fn new(contender: Contender, setup: &Setup) -> Self {
        let &Setup {
            capacity,
            admit_rate,
            kappa,
            seed,
            ..
        } = setup;
        let budget = Budget::new(capacity);
        let mut prices = Prices::default();
        setup
            .routes()
            .for_each(|(route, price)| prices.set(route, price));
        let known = setup.popularity.clone();
        let rate = move |item: &Item| known(object::number(item.id));
        let price = move |item: &Item| prices.per_stored_byte(item);

        let run = |mut policy: Box<dyn Policy>| {
            setup
                .routes()
                .for_each(|(route, price)| policy.set_price(route, price));
            Engine::Policy(policy)
        };
        let ideal = |value| run(Box::new(Gated::new(Ideal(value), budget, seed)));
        let keyed = |key, value| Engine::Keyed(Keyed::new(key, value, capacity));
        let always = || Gated::new(Uniform(1.0), budget, seed);
        let two_hit = || Gated::new(TwoHit::new(budget), budget, seed);
        let engine = match contender {
            Contender::Proxy(kind) => run(policy::new(
                Settings {
                    kind,
                    admit_rate,
                    kappa,
                },
                capacity,
                seed,
            )),
            Contender::Lcd => run(Box::new(always())),
            Contender::CoaLcd => run(Box::new(always().priced(kappa))),
            Contender::CoaTwoHit => run(Box::new(two_hit().priced(kappa))),
            Contender::Lfuda => keyed(Key::Aging, Box::new(|_| 1.0)),
            Contender::GreedyDual => keyed(Key::Aging, Box::new(price)),
            Contender::IdealBlind => ideal(Box::new(rate)),
            Contender::IdealCoa => ideal(Box::new(move |item| rate(item) * price(item))),
            Contender::Optimum => keyed(Key::Fixed, Box::new(move |item| rate(item) * price(item))),
        };
        Self {
            engine,
            evicted: Vec::new(),
        }
    }

    /// Serves a request, offering the item to the policy if it misses. True on a hit.
    pub fn request(&mut self, item: Item) -> bool {
        let hit = self.hit(item.id);
        if !hit {
            self.offer(item);
        }
        hit
    }

    /// Records a hit and returns true if the item is cached. Otherwise records nothing.
    pub fn hit(&mut self, id: ItemId) -> bool {
        match &mut self.engine {
            Engine::Policy(policy) => policy.hit(id),
            Engine::Keyed(keyed) => keyed.hit(id),
        }
    }

    /// Records a miss for an item that is not cached. Returns true if the item is admitted.
    pub fn offer(&mut self, item: Item) -> bool {
        self.evicted.clear();
        match &mut self.engine {
            Engine::Policy(policy) => policy.miss(item, &mut self.evicted) == Admission::Admitted,
            Engine::Keyed(keyed) => keyed.offer(item, &mut self.evicted),
        }
    }

    /// The items that the last call to [`Self::offer`] evicted.
    pub fn evicted(&self) -> &[ItemId] {
        &self.evicted
    }

    pub fn holds(&self, id: ItemId) -> bool {
        match &self.engine {
            Engine::Policy(policy) => policy.holds(id),
            Engine::Keyed(keyed) => keyed.holds(id),
        }
    }
}

/// Admits an item if there is free space, or if its value is higher than that of the item that LRU
/// would evict for it.
struct Ideal(Box<dyn Fn(&Item) -> f64 + Send>);

impl Gate for Ideal {
    fn chance(&mut self, item: &Item, displaced: Option<&Item>) -> f64 {
        f64::from(displaced.is_none_or(|displaced| self.0(item) > self.0(displaced)))
    }
}
