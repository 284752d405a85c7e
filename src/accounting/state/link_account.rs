//! One link's contract, published prices and totals since the process started.

use std::sync::Arc;
use std::time::Duration;

use crate::accounting::link_limits::LinkLimits;
use crate::accounting::price_snapshot::PriceSnapshot;
use crate::billing::{Contract, Money, PeriodTime, RecentRate, Traffic};

pub(super) struct LinkAccount {
    pub contract: Contract,
    pub prices: Arc<PriceSnapshot>,
    pub limits: Arc<LinkLimits>,
    /// Since the process started, as are `cost` and `revenue`.
    pub traffic: Traffic,
    pub cost: Money,
    pub revenue: Money,
    /// The period's cost when `cost` and `revenue` were last updated.
    pub last_period_cost: Money,
    pub rate: RecentRate,
}

pub struct LinkSnapshot {
    pub name: Arc<str>,
    pub traffic: Traffic,
    /// What we owe. Never decreases.
    pub cost: f64,
    /// What we are owed. Never decreases.
    pub revenue: f64,
    /// The marginal price now; `None` if the link is stopped.
    pub price_per_gb: Option<f64>,
    /// How long each limit lasts at the recent rate, if it runs out within the period.
    pub allowance_lasts: Option<Duration>,
    pub cap_lasts: Option<Duration>,
}

impl LinkAccount {
    pub fn new(contract: &Contract, cost_so_far: Money) -> Self {
        Self {
            contract: contract.clone(),
            prices: Arc::new(PriceSnapshot::new(contract.name.clone())),
            limits: Arc::default(),
            traffic: Traffic::default(),
            cost: Money::ZERO,
            revenue: Money::ZERO,
            last_period_cost: cost_so_far,
            rate: RecentRate::default(),
        }
    }

    /// Adds a rise in the period's cost to `cost` and a fall to `revenue`, so both only increase.
    pub fn update_totals(&mut self, period_cost: Money) {
        let change = period_cost - std::mem::replace(&mut self.last_period_cost, period_cost);
        if change >= Money::ZERO {
            self.cost += change;
        } else {
            self.revenue += change.abs();
        }
    }

    /// `counted` is the bytes of this period that the allowance and the cap measure.
    pub fn snapshot(&self, counted: u64, at: &PeriodTime) -> LinkSnapshot {
        let lasts = |limit| self.rate.time_left(counted, limit, at);
        LinkSnapshot {
            name: self.contract.name.clone(),
            traffic: self.traffic,
            cost: self.cost.to_f64(),
            revenue: self.revenue.to_f64(),
            price_per_gb: self.prices.quote().ok().map(|quote| quote.per_gb()),
            allowance_lasts: lasts(self.contract.tariff.allowance),
            cap_lasts: self.contract.tariff.cap.and_then(lasts),
        }
    }
}
