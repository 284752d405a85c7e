//! Every link's meter, and the marginal prices that follow from them all.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use super::amount::{GB, Money, Traffic};
use super::meter::{Meter, Usage};
use super::percentile::Demand;
use super::period::Moment;
use super::quote::{Quote, Stopped};
use super::tariff::Contract;
use super::transit::Transit;

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Meters {
    pub links: BTreeMap<Arc<str>, Meter>,
    demand: Demand,
}

impl Meters {
    /// Returns what the bytes and requests cost.
    pub fn record(&mut self, link: &Contract, traffic: Traffic, at: &Moment) -> Money {
        self.demand.record(traffic, at.slot());
        let meter = self.links.entry(link.name.clone()).or_default();
        meter.record(&link.tariff, traffic, at)
    }

    pub(super) fn usage(&self, link: &str) -> Usage {
        let usage = |meter: &Meter| Usage {
            traffic: meter.traffic,
            counted: meter.counted,
            metered: meter.metered,
        };
        self.links.get(link).map(usage).unwrap_or_default()
    }

    /// Adds usage that another ledger has metered and priced. If `at` is given, the usage also
    /// counts in the current five-minute sample.
    pub(super) fn absorb(&mut self, link: &Arc<str>, usage: Usage, at: Option<&Moment>) {
        let meter = self.links.entry(link.clone()).or_default();
        meter.traffic += usage.traffic;
        meter.counted = meter.counted.saturating_add(usage.counted);
        meter.metered += usage.metered;
        if let Some(at) = at {
            self.demand.record(usage.traffic, at.slot());
            if meter.samples.is_in_use() {
                meter.samples.record(usage.traffic, at.slot());
            }
        }
    }

    /// Brings samples and monthly charges up to date.
    pub fn advance(&mut self, links: &[Contract], at: &Moment) {
        for link in links {
            self.record(link, Traffic::default(), at);
        }
    }

    /// Zeroed meters that keep the demand history.
    pub fn for_next_period(&self) -> Self {
        Self {
            links: BTreeMap::new(),
            demand: self.demand.clone(),
        }
    }

    pub fn meter(&self, link: &Contract) -> &Meter {
        static UNUSED: LazyLock<Meter> = LazyLock::new(Meter::default);
        self.links.get(&link.name).unwrap_or(&UNUSED)
    }

    pub fn cost(&self, link: &str) -> Money {
        self.links.get(link).map_or(Money::ZERO, Meter::cost)
    }

    /// The price of the next byte and request on each link.
    pub fn quotes(&self, links: &[Contract], at: &Moment) -> Vec<Result<Quote, Stopped>> {
        let metered = links.iter().map(|link| (link, self.meter(link)));
        let transit = Transit::new(metered, &self.demand, at);
        let quote = |link: &Contract| {
            let mut quote = self.meter(link).quote(&link.tariff, at)?;
            quote.per_byte += transit.price(&link.name);
            Ok(quote)
        };
        links.iter().map(quote).collect()
    }

    /// The prices that each link is expected to have when an object is next requested.
    pub fn expected(&self, links: &[Contract], at: &Moment) -> Vec<Quote> {
        let with_scarcity = |scarcity| {
            let links = links.iter();
            links.map(move |link| self.meter(link).expected(&link.tariff, scarcity, at))
        };
        // Reaching a cap is worse than paying any link's price.
        let dearest = with_scarcity(Money::ZERO).map(|quote| quote.per_byte).max();
        let dearest = dearest.filter(|price| *price > Money::ZERO);
        with_scarcity(dearest.map_or(Money::ONE / GB, |price| price * 2)).collect()
    }

    /// The size to assume for a fetch, when a price per request is weighed against one per byte.
    pub fn mean_fetch(&self) -> u64 {
        let mut all = Traffic {
            down: 100_000,
            up: 0,
            requests: 1,
        };
        self.links.values().for_each(|meter| all += meter.traffic);
        (all.bytes() / all.requests).max(1)
    }
}
