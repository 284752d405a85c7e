//! One simulated cache, running any [`SimPolicy`].
//!
//! The simulator runs the proxy's own policy code, not a copy of it.

use std::sync::Arc;

use super::object;
use super::priority_cache::{PriorityCache, PriorityMode};
use super::sim_policy::SimPolicy;
use crate::policy::admission_lru::{AdmissionFilter, AdmissionLru, TwoHit, Uniform};
use crate::policy::{
    self, Admission, Budget, Item, ItemId, MissPrice, Policy, RouteId, RoutePrices, Settings,
};

pub struct SimCache {
    engine: CacheEngine,
    evicted: Vec<ItemId>,
}

enum CacheEngine {
    Policy(Box<dyn Policy>),
    Priority(PriorityCache),
}

/// The settings of a simulated cache.
#[derive(Clone)]
pub struct SimCacheConfig {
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

impl SimCacheConfig {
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

impl SimCache {
    pub fn new(sim_policy: SimPolicy, config: &SimCacheConfig) -> Self {
        let &SimCacheConfig {
            capacity,
            admit_rate,
            kappa,
            seed,
            ..
        } = config;
        let budget = Budget::new(capacity);
        let mut prices = RoutePrices::default();
        config
            .routes()
            .for_each(|(route, price)| prices.set(route, price));
        let popularity = config.popularity.clone();
        let rate = move |item: &Item| popularity(object::number(item.id));
        let price = move |item: &Item| prices.per_stored_byte(item);

        let run = |mut policy: Box<dyn Policy>| {
            config
                .routes()
                .for_each(|(route, price)| policy.set_price(route, price));
            CacheEngine::Policy(policy)
        };
        let ideal = |value| {
            run(Box::new(AdmissionLru::new(
                IdealAdmission(value),
                budget,
                seed,
            )))
        };
        let priority_cache =
            |key, value| CacheEngine::Priority(PriorityCache::new(key, value, capacity));
        let always = || AdmissionLru::new(Uniform(1.0), budget, seed);
        let two_hit = || AdmissionLru::new(TwoHit::new(budget), budget, seed);
        let engine = match sim_policy {
            SimPolicy::Proxy(kind) => run(policy::new(
                Settings {
                    kind,
                    admit_rate,
                    kappa,
                },
                capacity,
                seed,
            )),
            SimPolicy::Lcd => run(Box::new(always())),
            SimPolicy::CoaLcd => run(Box::new(always().priced(kappa))),
            SimPolicy::CoaTwoHit => run(Box::new(two_hit().priced(kappa))),
            SimPolicy::Lfuda => priority_cache(PriorityMode::Aging, Box::new(|_| 1.0)),
            SimPolicy::GreedyDual => priority_cache(PriorityMode::Aging, Box::new(price)),
            SimPolicy::IdealBlind => ideal(Box::new(rate)),
            SimPolicy::IdealCoa => ideal(Box::new(move |item| rate(item) * price(item))),
            SimPolicy::Optimum => priority_cache(
                PriorityMode::Fixed,
                Box::new(move |item| rate(item) * price(item)),
            ),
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
            CacheEngine::Policy(policy) => policy.hit(id),
            CacheEngine::Priority(priority_cache) => priority_cache.hit(id),
        }
    }

    /// Records a miss for an item that is not cached. Returns true if the item is admitted.
    pub fn offer(&mut self, item: Item) -> bool {
        self.evicted.clear();
        match &mut self.engine {
            CacheEngine::Policy(policy) => {
                policy.miss(item, &mut self.evicted) == Admission::Admitted
            }
            CacheEngine::Priority(priority_cache) => priority_cache.offer(item, &mut self.evicted),
        }
    }

    /// The items that the last call to [`Self::offer`] evicted.
    pub fn evicted(&self) -> &[ItemId] {
        &self.evicted
    }

    pub fn contains(&self, id: ItemId) -> bool {
        match &self.engine {
            CacheEngine::Policy(policy) => policy.holds(id),
            CacheEngine::Priority(priority_cache) => priority_cache.contains(id),
        }
    }
}

/// Admits an item if there is free space, or if its value is higher than that of the item that LRU
/// would evict for it.
struct IdealAdmission(Box<dyn Fn(&Item) -> f64 + Send>);

impl AdmissionFilter for IdealAdmission {
    fn admit_probability(&mut self, item: &Item, displaced: Option<&Item>) -> f64 {
        f64::from(displaced.is_none_or(|displaced| self.0(item) > self.0(displaced)))
    }
}
