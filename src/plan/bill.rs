//! Routes and prices a replay's misses with the proxy's own meters.
//!
//! A log seldom covers exactly a month, so the bill is prorated: fees, allowances, tiers and caps
//! are scaled to the log's length, and a percentile is taken over the log's own samples. Prices per
//! GB or per request are not affected.

use jiff::Timestamp;

use super::workload::{LogWorkload, download_traffic};
use crate::billing::{Contract, LinkId, LinkMeters, Money, PeriodTime, Quote, Tariff, Traffic};
use crate::config::{LinkConfig, ProxyConfig};

/// The tariffs, prorated to the length of a log.
pub struct ProratedTariffs<'a> {
    config: &'a ProxyConfig,
    workload: &'a LogWorkload,
    contracts: Vec<Contract>,
    /// The log is cut into equal periods, none longer than a month.
    periods: i64,
    period_seconds: i64,
}

/// Prices misses, which must be added in time order.
pub struct Biller<'a> {
    tariffs: &'a ProratedTariffs<'a>,
    meters: LinkMeters,
    period: i64,
    /// Misses are priced in small batches, each within one minute.
    batch: Vec<Traffic>,
    batch_routes: Vec<usize>,
    batch_bytes: u64,
    batch_time: u32,
    bill: ReplayBill,
}

#[derive(Clone, Debug)]
pub struct ReplayBill {
    /// By link.
    pub costs: Vec<Money>,
    pub traffic: Vec<Traffic>,
    /// Bytes for which every allowed link had reached its cap. They are still billed.
    pub over_cap: u64,
    /// Each link's marginal price in the last period.
    pub marginal: Vec<Quote>,
}

impl<'a> ProratedTariffs<'a> {
    pub fn new(config: &'a ProxyConfig, workload: &'a LogWorkload) -> Self {
        let seconds = u64::from(workload.span.1 - workload.span.0) + 1;
        let periods = seconds.div_ceil(MAX_MONTH_SECONDS);
        let period_seconds = seconds.div_ceil(periods);
        let contract = |link: &LinkConfig| Contract {
            alternatives: Vec::new(),
            name: link.name.clone(),
            tariff: prorated(&link.tariff, period_seconds),
        };
        Self {
            config,
            workload,
            contracts: config.links.iter().map(contract).collect(),
            periods: periods as i64,
            period_seconds: period_seconds as i64,
        }
    }

    pub fn months(&self) -> f64 {
        (self.periods * self.period_seconds) as f64 / MEAN_MONTH_SECONDS as f64
    }

    fn start_of(&self, period: i64) -> i64 {
        i64::from(self.workload.span.0) + period * self.period_seconds
    }

    fn period_time(&self, period: i64, second: i64) -> PeriodTime {
        let billing = &self.config.billing;
        let now = timestamp(second);
        let mut bounds = billing.period(now);
        bounds.start = timestamp(self.start_of(period));
        bounds.end = timestamp(self.start_of(period + 1));
        PeriodTime {
            now,
            time: billing.time_zone.to_datetime(now).time(),
            period: bounds,
            since: bounds.start,
        }
    }
}

impl<'a> Biller<'a> {
    pub fn new(terms: &'a ProratedTariffs) -> Self {
        let links = terms.contracts.len();
        Self {
            tariffs: terms,
            meters: LinkMeters::default(),
            period: 0,
            batch: vec![Traffic::default(); terms.workload.routes.len()],
            batch_routes: Vec::new(),
            batch_bytes: 0,
            batch_time: 0,
            bill: ReplayBill {
                costs: vec![Money::ZERO; links],
                traffic: vec![Traffic::default(); links],
                over_cap: 0,
                marginal: Vec::new(),
            },
        }
    }

    pub fn miss(&mut self, time: u32, route: usize, bytes: u64) {
        let is_large = self.batch_bytes > self.tariffs.workload.total.down / 10_000;
        if is_large || time / 60 != self.batch_time / 60 {
            self.price_batch();
        }
        if self.batch[route].requests == 0 {
            self.batch_routes.push(route);
        }
        self.batch[route] += download_traffic(bytes);
        self.batch_bytes = self.batch_bytes.saturating_add(bytes);
        self.batch_time = time;
    }

    pub fn finish(mut self) -> ReplayBill {
        self.price_batch();
        while self.period < self.tariffs.periods {
            self.close_period();
        }
        self.bill
    }

    fn price_batch(&mut self) {
        let ProratedTariffs {
            contracts,
            workload,
            ..
        } = self.tariffs;
        let time = i64::from(self.batch_time);
        while time >= self.tariffs.start_of(self.period + 1) {
            self.close_period();
        }
        let at = self.tariffs.period_time(self.period, time);
        for route in self.batch_routes.drain(..) {
            let traffic = std::mem::take(&mut self.batch[route]);
            self.meters.advance(contracts, &at);
            let quotes = self.meters.quotes(contracts, &at);
            let links = &workload.routes[route];
            let cost =
                |link: &LinkId| Some(quotes[link.0].ok()?.cost(traffic.down / traffic.requests));
            let usable = links.iter().filter(|link| cost(link).is_some());
            let LinkId(link) = *usable.min_by_key(|link| cost(link)).unwrap_or_else(|| {
                self.bill.over_cap = self.bill.over_cap.saturating_add(traffic.down);
                &links[0]
            });
            self.meters.record(&contracts[link], traffic, &at);
            self.bill.traffic[link] += traffic;
        }
        self.batch_bytes = 0;
    }

    fn close_period(&mut self) {
        let contracts = &self.tariffs.contracts;
        let end = self
            .tariffs
            .period_time(self.period, self.tariffs.start_of(self.period + 1));
        self.meters.advance(contracts, &end);
        for (cost, link) in self.bill.costs.iter_mut().zip(contracts) {
            *cost += self.meters.cost(&link.name);
        }
        self.bill.marginal = self.meters.expected(contracts, &end);
        self.meters = self.meters.for_next_period();
        self.period += 1;
    }
}

impl ReplayBill {
    pub fn cost(&self) -> f64 {
        self.costs.iter().copied().sum::<Money>().to_f64()
    }
}

pub fn timestamp(second: i64) -> Timestamp {
    Timestamp::from_second(second).expect("a log's times are within 32 bits")
}

/// Whether a tariff has terms that run by the month.
pub fn is_monthly(tariff: &Tariff) -> bool {
    prorated(tariff, 0) != *tariff
}

/// The tariff for a period of `seconds` in place of a month.
fn prorated(tariff: &Tariff, seconds: u64) -> Tariff {
    let bytes = |bytes: u64| (bytes as f64 * seconds as f64 / MEAN_MONTH_SECONDS as f64) as u64;
    let mut tariff = tariff.clone();
    tariff.per_month = tariff.per_month.share(seconds, MEAN_MONTH_SECONDS);
    tariff.allowance = bytes(tariff.allowance);
    tariff.cap = tariff.cap.map(bytes);
    for tier in &mut tariff.tiers {
        tier.above = bytes(tier.above);
    }
    if let Some(terms) = &mut tariff.percentile {
        terms.per_mbps = terms.per_mbps.share(seconds, MEAN_MONTH_SECONDS);
    }
    tariff
}

/// A twelfth of 365.25 days, in seconds.
pub const MEAN_MONTH_SECONDS: u64 = 2_629_800;
const MAX_MONTH_SECONDS: u64 = 31 * 86_400;
