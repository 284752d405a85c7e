//! A team's limits, and what counts towards them.

use std::fmt;
use std::ops::AddAssign;
use std::sync::Arc;

use jiff::{SignedDuration, Timestamp};

use super::amount::{GB, Money, Traffic};
use super::chargeback::UsageByLink;
use super::ledger::{Charge, Ledger};
use super::period::PeriodTime;
use super::tariff::Tariff;
use super::top_n::Account;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct SpendingLimits {
    /// Money in each billing period.
    pub budget: Option<Money>,
    /// Bytes in each billing period.
    pub quota: Option<u64>,
    /// Bytes a second.
    pub rate: Option<u64>,
    /// Whether the limits apply to each user or address, and not to the team's sum.
    pub each: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum SpendingLimit {
    Budget(Money),
    Quota(u64),
}

/// What a team or a person has used of the budget and the quota in this period.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spent {
    pub cost: Money,
    pub quota_bytes: u64,
}

/// Which limits apply to a link's traffic now, and until when.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct LinkTerms {
    /// Whether the link is in a free hour, or never charges for traffic.
    pub is_free_now: bool,
    pub counts_for_quota: bool,
    /// When the link's next free hours begin, if it has any.
    pub next_free_hours: Option<Timestamp>,
    /// When budgets and quotas start again.
    pub period_end: Timestamp,
}

impl SpendingLimits {
    /// The fraction of a budget or a quota at which the operator is warned.
    pub const WARNING_FRACTION: f64 = 0.8;

    pub fn has_budget_or_quota(&self) -> bool {
        self.budget.is_some() || self.quota.is_some()
    }

    /// The budget or the quota, whichever is closer to being used up, and the fraction used of it.
    pub fn nearest(&self, spent: Spent) -> Option<(SpendingLimit, f64)> {
        let fraction = |used: f64, limit: f64| if limit > 0.0 { used / limit } else { 1.0 };
        let budget = self.budget.map(|budget| {
            let used = fraction(spent.cost.to_f64(), budget.to_f64());
            (SpendingLimit::Budget(budget), used)
        });
        let quota = self.quota.map(|quota| {
            let used = fraction(spent.quota_bytes as f64, quota as f64);
            (SpendingLimit::Quota(quota), used)
        });
        budget
            .into_iter()
            .chain(quota)
            .max_by(|a, b| a.1.total_cmp(&b.1))
    }

    pub(super) fn for_each_person(self) -> Self {
        if self.each { self } else { Self::default() }
    }

    pub(super) fn fraction_used(&self, spent: Spent) -> Option<f64> {
        self.nearest(spent).map(|(_, used)| used)
    }
}

impl fmt::Display for SpendingLimit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Budget(budget) => write!(f, "budget of {budget}"),
            Self::Quota(quota @ GB..) => write!(f, "quota of {} GB", quota as f64 / GB as f64),
            Self::Quota(quota) => write!(f, "quota of {} MB", quota as f64 / 1e6),
        }
    }
}

impl AddAssign for Spent {
    fn add_assign(&mut self, other: Self) {
        self.cost += other.cost;
        self.quota_bytes = self.quota_bytes.saturating_add(other.quota_bytes);
    }
}

impl Ledger {
    /// What each of a team's people has spent. The person with an empty name stands for the rest.
    pub fn spent_by_person(&self, team: &str) -> impl Iterator<Item = (&Arc<str>, Spent)> {
        let people = self.chargeback.people(team);
        people.map(|(person, links)| (person, self.spent(links)))
    }

    pub(super) fn spent(&self, links: &UsageByLink) -> Spent {
        let mut spent = Spent::default();
        for (link, usage) in links {
            spent += Spent {
                cost: self.avoidable_cost(link, usage.fetched),
                quota_bytes: usage.quota_bytes,
            };
        }
        spent
    }
}

impl Charge<'_> {
    /// What the charge adds to its spender's total, given what the ledger made of it.
    pub fn spent(&self, account: Account, at: &PeriodTime) -> Spent {
        Spent {
            cost: account.cost,
            quota_bytes: self.link.tariff.quota_bytes(self.traffic, at),
        }
    }
}

impl Tariff {
    pub fn terms(&self, at: &PeriodTime) -> LinkTerms {
        let free = self.hours.iter().filter(|it| it.per_byte == Money::ZERO);
        let waits = free.map(|hours| match hours.from.duration_since(at.time) {
            wait if wait.is_negative() => wait + SignedDuration::from_hours(24),
            wait => wait,
        });
        LinkTerms {
            period_end: at.period.end,
            is_free_now: self.is_free() || self.price_at(at.time).is_none(),
            counts_for_quota: self.counts_for_quota(at),
            next_free_hours: waits.min().and_then(|wait| at.now.checked_add(wait).ok()),
        }
    }

    /// The bytes of `traffic` that count towards a quota.
    pub(super) fn quota_bytes(&self, traffic: Traffic, at: &PeriodTime) -> u64 {
        match self.counts_for_quota(at) {
            true => traffic.bytes(),
            false => 0,
        }
    }

    /// A link with only a monthly fee counts: a quota is the only way to ration it.
    fn counts_for_quota(&self, at: &PeriodTime) -> bool {
        self.price_at(at.time).is_some() && (!self.is_free() || self.per_month > Money::ZERO)
    }

    /// `traffic` at its list price: that of the time of day, with no allowance and no tiers. It
    /// does not depend on who used the link earlier in the period.
    pub(super) fn at_list_price(&self, traffic: Traffic, at: &PeriodTime) -> Account {
        let per_byte = self.price_at(at.time).unwrap_or_default();
        let cost = self.per_request * traffic.requests
            + per_byte * traffic.down
            + self.upload_per_byte.unwrap_or(per_byte) * traffic.up;
        Account { traffic, cost }
    }
}
