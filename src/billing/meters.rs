//! Every link's meter, and the marginal prices that follow from them all.

use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use serde::{Deserialize, Serialize};

use super::amount::{GB, Money, Traffic};
use super::meter::{LinkMeter, LinkUsage};
use super::percentile::DemandHistory;
use super::percentile_pricing::PercentilePricing;
use super::period::PeriodTime;
use super::quote::{CapReached, Quote};
use super::tariff::Contract;

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct LinkMeters {
    pub links: BTreeMap<Arc<str>, LinkMeter>,
    demand: DemandHistory,
}

impl LinkMeters {
    /// Returns what the bytes and requests cost.
    pub fn record(&mut self, link: &Contract, traffic: Traffic, at: &PeriodTime) -> Money {
        self.demand.record(traffic, at.slot());
        let meter = self.links.entry(link.name.clone()).or_default();
        meter.record(&link.tariff, traffic, at)
    }

    pub(super) fn usage(&self, link: &str) -> LinkUsage {
        let usage = |meter: &LinkMeter| LinkUsage {
            traffic: meter.traffic,
            counted: meter.counted,
            metered: meter.metered,
        };
        self.links.get(link).map(usage).unwrap_or_default()
    }

    /// Adds usage that another ledger has metered and priced. If `at` is given, the usage also
    /// counts in the current five-minute sample.
    pub(super) fn merge_usage(
        &mut self,
        link: &Arc<str>,
        usage: LinkUsage,
        at: Option<&PeriodTime>,
    ) {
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
    pub fn advance(&mut self, links: &[Contract], at: &PeriodTime) {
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

    pub fn meter(&self, link: &Contract) -> &LinkMeter {
        static UNUSED: LazyLock<LinkMeter> = LazyLock::new(LinkMeter::default);
        self.links.get(&link.name).unwrap_or(&UNUSED)
    }

    pub fn cost(&self, link: &str) -> Money {
        self.links.get(link).map_or(Money::ZERO, LinkMeter::cost)
    }

    /// The price of the next byte and request on each link.
    pub fn quotes(&self, links: &[Contract], at: &PeriodTime) -> Vec<Result<Quote, CapReached>> {
        let metered = links.iter().map(|link| (link, self.meter(link)));
        let transit = PercentilePricing::new(metered, &self.demand, at);
        let quote = |link: &Contract| {
            let mut quote = self.meter(link).quote(&link.tariff, at)?;
            quote.per_byte += transit.price(&link.name);
            Ok(quote)
        };
        links.iter().map(quote).collect()
    }

    /// The prices that each link is expected to have when an object is next requested.
    pub fn expected(&self, links: &[Contract], at: &PeriodTime) -> Vec<Quote> {
        let with_scarcity = |scarcity| {
            let links = links.iter();
            links.map(move |link| self.meter(link).expected(&link.tariff, scarcity, at))
        };
        // Reaching a cap is worse than paying any link's price.
        let max_price = with_scarcity(Money::ZERO).map(|quote| quote.per_byte).max();
        let max_price = max_price.filter(|price| *price > Money::ZERO);
        with_scarcity(max_price.map_or(Money::ONE / GB, |price| price * 2)).collect()
    }

    /// The size to assume for a fetch, when a price per request is weighed against one per byte.
    pub fn mean_fetch_size(&self) -> u64 {
        let mut all = Traffic {
            down: 100_000,
            up: 0,
            requests: 1,
        };
        self.links.values().for_each(|meter| all += meter.traffic);
        (all.bytes() / all.requests).max(1)
    }
}
