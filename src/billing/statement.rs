//! A period's ledger as a report. The field names are a stable interface for users.
//!
//! Money is a float here, in the config's currency: these figures are shown, never added to.

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::amount::Money;
use super::forecast::forecast;
use super::history::BillPoint;
use super::ledger::Ledger;
use super::meter::LinkMeter;
use super::percentile::free_samples;
use super::period::{Period, PeriodTime};
use super::reasons::{remedy, was_storable};
use super::statement_row::{StatementRow, merged, rows};
use super::tariff::{Contract, Percentile};
use super::team_statement::{LimitsByTeam, TeamStatement};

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
    /// The part of `saved` that comes from sending fewer bytes between nodes.
    #[serde(default)]
    pub saved_by_deltas: f64,
    #[serde(default)]
    pub bytes_saved_by_deltas: u64,
    pub bytes_from_cache: u64,
    pub requests_from_cache: u64,
    pub links: Vec<LinkRow>,
    /// Most expensive first, as are `clients` and `misses`.
    pub origins: Vec<StatementRow>,
    pub clients: Vec<StatementRow>,
    pub misses: Vec<MissRow>,
    #[serde(flatten)]
    pub by_team: TeamStatement,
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
    /// For a period that has ended.
    pub fn closed(ledger: &Ledger) -> Self {
        Self::until(ledger, &LimitsByTeam::new(), ledger.period.end)
    }

    fn until(ledger: &Ledger, limits: &LimitsByTeam, end: Timestamp) -> Self {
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
            saved_by_deltas: ledger.deltas.cost.to_f64(),
            bytes_saved_by_deltas: ledger.deltas.traffic.down,
            bytes_from_cache: (ledger.served.down).saturating_sub(ledger.deltas.traffic.down),
            requests_from_cache: ledger.served.requests,
            links: links
                .map(|(name, meter)| LinkRow::closed(name, meter, &ledger.period))
                .collect(),
            origins: rows(ledger, |details| &details.origins),
            clients: rows(ledger, |details| &details.clients),
            by_team: TeamStatement::new(ledger, limits),
            alternatives: Alternatives::new(ledger, &misses),
            misses: misses.into_iter().map(MissRow::new).collect(),
            history: ledger.history.points(ledger.since, end),
            ledgers_missing: ledger.others.len(),
        }
    }

    /// For the period that is running, with forecasts and the prices now.
    pub fn running(
        ledger: &Ledger,
        links: &[Contract],
        limits: &LimitsByTeam,
        at: &PeriodTime,
    ) -> Self {
        let mut statement = Self::until(ledger, limits, at.now);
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

/// What was paid for responses that the cache could have stored.
fn storable_miss_cost(misses: &[StatementRow]) -> f64 {
    let storable = misses.iter().filter(|miss| was_storable(&miss.name));
    storable.map(|miss| miss.cost.max(0.0)).sum()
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
