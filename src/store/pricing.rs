//! Tells a policy what a miss costs on each route that it has items for.

use std::sync::Arc;

use foldhash::HashMap;

use crate::policy::{MissPrice, Policy, RouteId};

/// The key for looking up an object's price. It stays the same after a reload or a restart.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct PriceKey(pub(super) u32);

impl PriceKey {
    /// An `[[origin]]`, by a hash of its `host`.
    pub fn named(pattern: &str) -> Self {
        Self((xxhash_rust::xxh3::xxh3_64(pattern.as_bytes()) as u32).min(TAGGED - 1))
    }

    /// A price that another node has stated, to within 5%.
    pub fn tagged(price: MissPrice) -> Self {
        Self(TAGGED | pack(price.per_byte) << 10 | pack(price.per_request))
    }

    pub fn tag(self) -> Option<MissPrice> {
        (self.0 >= TAGGED).then(|| MissPrice {
            per_byte: unpack(self.0 >> 10),
            per_request: unpack(self.0),
        })
    }
}

/// Ten bits: a sign, and the price's base-2 logarithm in eighths, from [`MIN_OCTAVE`] up. 0 is
/// free.
fn pack(price: f64) -> u32 {
    let step = ((price.abs().log2() - MIN_OCTAVE) * 8.0).round();
    u32::from(price < 0.0) << 9 | (step as u32).min(511)
}

fn unpack(bits: u32) -> f64 {
    let sign = if bits & 512 == 0 { 1.0 } else { -1.0 };
    match bits & 511 {
        0 => 0.0,
        step => sign * (f64::from(step) / 8.0 + MIN_OCTAVE).exp2(),
    }
}

/// From this value up, a key is two packed prices.
const TAGGED: u32 = u32::MAX << 20;
const MIN_OCTAVE: f64 = -54.0;

#[derive(Default, PartialEq)]
pub struct PriceList {
    pub routes: HashMap<PriceKey, MissPrice>,
    /// For what was stored under a route that the config no longer has.
    pub otherwise: MissPrice,
}

impl PriceList {
    fn price(&self, route: PriceKey) -> MissPrice {
        let indexed = || self.routes.get(&route).copied().unwrap_or(self.otherwise);
        route.tag().unwrap_or_else(indexed)
    }
}

pub struct Pricing {
    list: Arc<PriceList>,
    ids: HashMap<PriceKey, RouteId>,
    /// By [`RouteId`].
    routes: Vec<PriceKey>,
}

impl Pricing {
    pub fn new(list: Arc<PriceList>) -> Self {
        Self {
            list,
            ids: HashMap::default(),
            routes: Vec::new(),
        }
    }

    /// The id of a route in `policy`.
    pub fn id(&mut self, route: PriceKey, policy: &mut dyn Policy) -> RouteId {
        *self.ids.entry(route).or_insert_with(|| {
            let id = RouteId(self.routes.len() as u32);
            self.routes.push(route);
            policy.set_price(id, self.list.price(route));
            id
        })
    }

    pub fn price(&self, id: RouteId) -> MissPrice {
        self.list.price(self.routes[id.0 as usize])
    }

    pub fn update(&mut self, list: &Arc<PriceList>, policy: &mut dyn Policy) {
        if self.list != *list {
            self.list = list.clone();
            self.tell(policy);
        }
    }

    pub fn tell(&self, policy: &mut dyn Policy) {
        for (&route, &id) in &self.ids {
            policy.set_price(id, self.list.price(route));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tag_keeps_a_price_to_within_five_percent() {
        for per_gb in [0.0, 0.000_01, 0.09, -0.02, 15_000.0, 1e9] {
            let price = MissPrice {
                per_request: 0.000_000_4,
                ..MissPrice::per_gb(per_gb)
            };
            let tag = PriceKey::tagged(price).tag().unwrap();
            assert!((tag.per_byte - price.per_byte).abs() <= 0.05 * price.per_byte.abs());
            assert!((tag.per_request / price.per_request - 1.0).abs() <= 0.05);
            assert_eq!(PriceKey::tagged(tag), PriceKey::tagged(price));
        }
        assert_eq!(PriceKey::named("*").tag(), None);
    }
}
