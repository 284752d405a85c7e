//! A period's ledger as a report. The field names are a stable interface for users.
//!
//! Money is a float here, in the config's currency: these figures are shown, never added to.

use std::collections::BTreeMap;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::amount::{Money, Traffic};
use super::forecast::forecast;
use super::history::BillPoint;
use super::ledger::{Ledger, LinkDetails};
use super::meter::LinkMeter;
use super::percentile::free_samples;
use super::period::{Period, PeriodTime};
use super::reasons::{remedy, was_storable};
use super::tariff::{Contract, Percentile};
use super::top_n::{Account, TopN};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct Statement {
    pub currency: String,
    pub period: Period,
    /// When metering began in this period.
    pub since: Timestamp,
    /// What the invoices would come to if nothing more were fetched.
    pub cost: f64,
    /// For the whole period; `None` once it has ended.
    pub forecast: Option<f64>,
    /// Net of `overhead`.
    pub saved: f64,
    /// The cost of fetches that would not have been made without a cache.
    pub overhead: f64,
    pub bytes_from_cache: u64,
    pub requests_from_cache: u64,
    pub links: Vec<LinkRow>,
    /// Most expensive first, as are `clients` and `misses`.
    pub origins: Vec<StatementRow>,
    pub clients: Vec<StatementRow>,
    pub misses: Vec<MissRow>,
    pub alternatives: Option<Alternatives>,
    /// Oldest first.
    pub history: Vec<BillPoint>,
    /// How many ledgers of a cluster are in the totals, but not in the rows by origin, client
    /// and miss.
    pub ledgers_missing: usize,
}

/// The most expensive rows of one node's statement, for the other nodes to merge into theirs.
#[derive(Deserialize, Serialize)]
pub struct Breakdown {
    origins: Vec<StatementRow>,
    clients: Vec<StatementRow>,
    misses: Vec<StatementRow>,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct StatementRow {
    pub name: String,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub cost: f64,
}

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct LinkRow {
    #[serde(flatten)]
    pub row: StatementRow,
    /// The part of the cost that is the monthly fee and the commit.
    pub fixed: f64,
    pub forecast: Option<f64>,
    /// The marginal price now; `None` if the link is stopped or no longer configured.
    pub price_per_gb: Option<f64>,
    pub stopped: bool,
    pub allowance_bytes_left: Option<u64>,
    pub cap_bytes_left: Option<u64>,
    /// The 95th percentile, taking the samples to come as zero.
    pub percentile_mbps: Option<f64>,
}

/// The cost of the misses that had one reason.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct MissRow {
    #[serde(flatten)]
    pub row: StatementRow,
    pub remedy: Option<String>,
}

/// Estimates of what `cost` would be with another cache.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub struct Alternatives {
    pub lru: f64,
    pub half_the_space: f64,
    pub twice_the_space: f64,
}

impl Statement {
    /// The name of the row that sums what has no row of its own. No host or address has it.
    pub const OTHER: &str = "(other)";

    /// For a period that has ended.
    pub fn closed(ledger: &Ledger) -> Self {
        Self::until(ledger, ledger.period.end)
    }

    fn until(ledger: &Ledger, end: Timestamp) -> Self {
        let links = ledger.meters.links.iter();
        let misses = rows(ledger, |details| &details.reasons);
        Self {
            currency: ledger.currency.clone(),
            period: ledger.period,
            since: ledger.since,
            cost: ledger.cost().to_f64(),
            forecast: None,
            saved: ledger.saved().to_f64(),
            overhead: ledger.overhead().to_f64(),
            bytes_from_cache: ledger.served.down,
            requests_from_cache: ledger.served.requests,
            links: links
                .map(|(name, meter)| LinkRow::closed(name, meter, &ledger.period))
                .collect(),
            origins: rows(ledger, |details| &details.origins),
            clients: rows(ledger, |details| &details.clients),
            alternatives: Alternatives::new(ledger, &misses),
            misses: misses.into_iter().map(MissRow::new).collect(),
            history: ledger.history.points(ledger.since, end),
            ledgers_missing: ledger.others.len(),
        }
    }

    /// For the period that is running, with forecasts and the prices now.
    pub fn running(ledger: &Ledger, links: &[Contract], at: &PeriodTime) -> Self {
        let mut statement = Self::until(ledger, at.now);
        let mut total = ledger.cost();
        let forecasts = forecast(&ledger.meters, links, at);
        let quotes = ledger.meters.quotes(links, at);
        for (row, (name, meter)) in statement.links.iter_mut().zip(&ledger.meters.links) {
            let Some(index) = links.iter().position(|link| link.name == *name) else {
                continue;
            };
            let tariff = &links[index].tariff;
            let left = |limit: u64| limit.saturating_sub(meter.counted);
            total += forecasts[index] - meter.cost();
            row.forecast = Some(forecasts[index].to_f64());
            row.price_per_gb = quotes[index].ok().map(|quote| quote.per_gb());
            row.stopped = quotes[index].is_err();
            row.allowance_bytes_left = (tariff.allowance > 0).then(|| left(tariff.allowance));
            row.cap_bytes_left = tariff.cap.map(left);
        }
        statement.forecast = Some(total.to_f64());
        statement
    }

    pub fn breakdown(&self, top: usize) -> Breakdown {
        Breakdown {
            origins: StatementRow::most_expensive(&self.origins, top),
            clients: StatementRow::most_expensive(&self.clients, top),
            misses: self.misses.iter().map(|miss| miss.row.clone()).collect(),
        }
    }

    /// Adds another ledger's rows.
    pub fn merge_breakdown(&mut self, other: Breakdown) {
        let own: Vec<_> = self.misses.drain(..).map(|miss| miss.row).collect();
        let misses = merged(own.clone(), other.misses);
        // Every node's ghost caches sample the same traffic, so this node's ratios apply to all.
        let (cost, growth) = (
            self.cost,
            storable_miss_cost(&misses) / storable_miss_cost(&own),
        );
        if let Some(it) = self.alternatives.as_mut().filter(|_| growth.is_finite()) {
            for estimate in [&mut it.lru, &mut it.half_the_space, &mut it.twice_the_space] {
                *estimate = cost + (*estimate - cost) * growth;
            }
        }
        self.misses = misses.into_iter().map(MissRow::new).collect();
        self.origins = merged(std::mem::take(&mut self.origins), other.origins);
        self.clients = merged(std::mem::take(&mut self.clients), other.clients);
        self.ledgers_missing = self.ledgers_missing.saturating_sub(1);
    }
}

fn merged(mut rows: Vec<StatementRow>, more: Vec<StatementRow>) -> Vec<StatementRow> {
    rows.extend(more);
    rows.sort_by(|a, b| a.name.cmp(&b.name));
    rows.dedup_by(|row, sum| {
        let is_same = row.name == sum.name;
        if is_same {
            sum.traffic += row.traffic;
            sum.cost += row.cost;
        }
        is_same
    });
    let is_other = |row: &StatementRow| row.name == Statement::OTHER;
    rows.sort_by(|a, b| (is_other(a).cmp(&is_other(b))).then(b.cost.total_cmp(&a.cost)));
    rows
}

/// What was paid for responses that the cache could have stored.
fn storable_miss_cost(misses: &[StatementRow]) -> f64 {
    let storable = misses.iter().filter(|miss| was_storable(&miss.name));
    storable.map(|miss| miss.cost.max(0.0)).sum()
}

/// Sums one breakdown (origins, clients or miss reasons) over the links.
fn rows(ledger: &Ledger, tally: fn(&LinkDetails) -> &TopN) -> Vec<StatementRow> {
    let mut sums = BTreeMap::<_, Account>::new();
    for (link, details) in &ledger.details {
        for (name, account) in tally(details).accounts() {
            let cost = ledger.avoidable_cost(link, account);
            *sums.entry(name).or_default() += Account { cost, ..account };
        }
    }
    let mut sums: Vec<_> = sums
        .into_iter()
        .filter(|(_, sum)| !sum.traffic.is_empty())
        .collect();
    sums.sort_by_key(|(name, sum)| {
        std::cmp::Reverse((name.is_some(), sum.cost, sum.traffic.bytes()))
    });
    let row = |(name, sum): (Option<&str>, Account)| StatementRow {
        name: name.unwrap_or(Statement::OTHER).to_owned(),
        traffic: sum.traffic,
        cost: sum.cost.to_f64(),
    };
    sums.into_iter().map(row).collect()
}

impl StatementRow {
    /// The first `top` of `rows`, and the sum of the rest if there are any.
    pub fn most_expensive(rows: &[Self], top: usize) -> Vec<Self> {
        let (shown, rest) = rows.split_at(top.min(rows.len()));
        let other = rest.iter().cloned().reduce(|mut sum, row| {
            sum.traffic += row.traffic;
            sum.cost += row.cost;
            sum
        });
        let name = Statement::OTHER.to_owned();
        let other = other.map(|sum| Self { name, ..sum });
        shown.iter().cloned().chain(other).collect()
    }
}

impl LinkRow {
    fn closed(name: &str, meter: &LinkMeter, period: &Period) -> Self {
        let sampled = meter.samples.after_dropping(0) > 0;
        let billed = meter.samples.after_dropping(free_samples(period));
        Self {
            row: StatementRow {
                name: name.to_owned(),
                traffic: meter.traffic,
                cost: meter.cost().to_f64(),
            },
            fixed: meter.fixed.to_f64(),
            forecast: None,
            price_per_gb: None,
            stopped: false,
            allowance_bytes_left: None,
            cap_bytes_left: None,
            percentile_mbps: sampled.then(|| billed as f64 / Percentile::MBPS as f64),
        }
    }
}

impl MissRow {
    fn new(row: StatementRow) -> Self {
        let remedy = remedy(&row.name).map(str::to_owned);
        Self { row, remedy }
    }
}

impl Alternatives {
    /// The ghost caches see a sample, at expected prices, so only the ratios between them are used.
    /// The ratios scale what the real cache paid for storable responses.
    fn new(ledger: &Ledger, misses: &[StatementRow]) -> Option<Self> {
        let (cost, shadows) = (ledger.cost().to_f64(), ledger.shadows);
        let storable_cost = storable_miss_cost(misses);
        let with =
            |shadow: Money| cost + storable_cost * (shadow.to_f64() / shadows.same.to_f64() - 1.0);
        (shadows.same > Money::ZERO).then(|| Self {
            lru: with(shadows.lru),
            half_the_space: with(shadows.half),
            twice_the_space: with(shadows.twice),
        })
    }
}
