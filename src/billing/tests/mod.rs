//! Tariffs are written as in a config file, and driven by a clock that the test sets.

mod bills;
mod cluster;
mod ledger;
mod month;
mod prices;
mod sums;
mod teams;

use std::path::Path;

use jiff::{SignedDuration, Timestamp};

use super::*;
use crate::config::ProxyConfig;

/// A ledger with its config, from the start of June 2026, a month of 30 days.
struct TestLedger {
    billing: Billing,
    links: Vec<Contract>,
    ledger: Ledger,
    now: Timestamp,
}

impl TestLedger {
    /// With a link for each tariff, named `0`, `1` and so on.
    fn new(tariffs: &[&str]) -> Self {
        Self::with_billing("", tariffs)
    }

    fn with_billing(billing: &str, tariffs: &[&str]) -> Self {
        let mut text = format!("[billing]\n{billing}\n");
        for (index, tariff) in tariffs.iter().enumerate() {
            text += &format!("[[link]]\nname = \"{index}\"\n{tariff}\n");
        }
        let config = ProxyConfig::parse(&text, Path::new("")).unwrap();
        let now = instant("2026-06-01T00:00Z");
        let mut site = Self {
            links: config.contracts(),
            ledger: Ledger::new(&config.billing, now),
            billing: config.billing,
            now,
        };
        site.wait(0);
        site
    }

    fn at(&self) -> PeriodTime {
        self.ledger.period_time(&self.billing, self.now)
    }

    fn go_to(&mut self, time: &str) {
        self.now = instant(time);
        self.wait(0);
    }

    fn wait(&mut self, seconds: i64) {
        self.now += SignedDuration::from_secs(seconds);
        if !self.ledger.covers(self.now) {
            self.ledger = self.ledger.next(&self.billing, self.now);
        }
        self.ledger.advance(&self.links, &self.at());
    }

    fn charge(&mut self, link: usize, origin: &str, traffic: Traffic) -> Account {
        let charge = Charge {
            link: &self.links[link],
            origin,
            client: None,
            spender: &SpenderName::default(),
            traffic,
        };
        self.ledger.charge(&charge, &self.links, &self.at())
    }

    fn download(&mut self, link: usize, bytes: u64) {
        self.charge(link, "a.example", down(bytes));
    }

    /// Downloads on the link that routing picks, and returns that link.
    fn fetch(&mut self, bytes: u64) -> usize {
        let quotes = self.ledger.meters.quotes(&self.links, &self.at());
        let running = quotes
            .iter()
            .enumerate()
            .filter_map(|(n, quote)| Some((n, quote.ok()?)));
        let (link, _) = cheapest_first(running, bytes)[0];
        self.download(link, bytes);
        link
    }

    fn price(&self, link: usize) -> Result<f64, CapReached> {
        self.ledger.meters.quotes(&self.links, &self.at())[link].map(Quote::per_gb)
    }

    fn expected(&self, link: usize) -> f64 {
        self.ledger.meters.expected(&self.links, &self.at())[link].per_gb()
    }

    fn bill(&self) -> String {
        self.ledger.cost().to_string()
    }

    fn statement(&self) -> Statement {
        Statement::running(&self.ledger, &self.links, &LimitsByTeam::new(), &self.at())
    }
}

fn instant(text: &str) -> Timestamp {
    text.parse().unwrap()
}

fn traffic(down: u64, up: u64, requests: u64) -> Traffic {
    Traffic { down, up, requests }
}

fn down(bytes: u64) -> Traffic {
    traffic(bytes, 0, 0)
}

#[track_caller]
fn assert_close(actual: f64, expected: f64) {
    assert!(
        (actual - expected).abs() <= 1e-6 * expected.abs(),
        "{actual} is not {expected}"
    );
}

const TB: u64 = 1000 * GB;
const MBPS: u64 = Percentile::MBPS;
const DAY: i64 = 86_400;
