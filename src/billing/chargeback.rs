//! The ledger's record of each team's and each person's usage.
//!
//! Invariant: no row is dropped or summed into another, so the figures are exact. Every field only
//! accumulates, so the records of several nodes can be added up.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::AddAssign;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::top_n::Account;

/// Names a row. The default is traffic with no team and no user.
#[derive(Clone, Debug, Default, Deserialize, Eq, Hash, PartialEq, Serialize)]
pub struct SpenderName {
    /// Empty for traffic in no team.
    pub team: Arc<str>,
    /// A user, or an address in a team with `each`. Empty for anyone else.
    pub person: Arc<str>,
}

impl fmt::Display for SpenderName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.person.is_empty() {
            write!(f, "`{}` in ", self.person)?;
        }
        write!(f, "team `{}`", self.team)
    }
}

/// Keyed by team, then by person.
#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
pub struct Chargeback(pub(super) BTreeMap<Arc<str>, BTreeMap<Arc<str>, UsageByLink>>);

pub(super) type UsageByLink = BTreeMap<Arc<str>, SpenderUsage>;

/// One row's usage of one link.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub(super) struct SpenderUsage {
    /// The fetches that it started, at the prices that were paid.
    #[serde(skip_serializing_if = "is_default")]
    pub fetched: Account,
    /// The part of `fetched` that counts towards a quota.
    #[serde(skip_serializing_if = "is_default")]
    pub quota_bytes: u64,
    /// Its hits, at list prices.
    #[serde(skip_serializing_if = "is_default")]
    pub served: Account,
    /// All that it would have fetched without a cache, at list prices.
    #[serde(skip_serializing_if = "is_default")]
    pub without_cache: Account,
}

impl Chargeback {
    pub(super) fn usage_mut(
        &mut self,
        spender: &SpenderName,
        link: &Arc<str>,
    ) -> &mut SpenderUsage {
        let people = self.0.entry(spender.team.clone()).or_default();
        let links = people.entry(spender.person.clone()).or_default();
        links.entry(link.clone()).or_default()
    }

    pub(super) fn usage(&self, spender: &SpenderName) -> Option<&UsageByLink> {
        self.0.get(&spender.team)?.get(&spender.person)
    }

    pub fn teams(&self) -> impl Iterator<Item = &Arc<str>> {
        self.0.keys()
    }

    pub(super) fn people(&self, team: &str) -> impl Iterator<Item = (&Arc<str>, &UsageByLink)> {
        self.0.get(team).into_iter().flatten()
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = &UsageByLink> {
        self.0.values().flat_map(BTreeMap::values)
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn add(&mut self, other: &Self) {
        self.combine(other, SpenderUsage::add_assign);
    }

    pub fn subtract(&mut self, other: &Self) {
        self.combine(other, SpenderUsage::subtract);
    }

    fn combine(&mut self, other: &Self, operation: fn(&mut SpenderUsage, SpenderUsage)) {
        for (team, people) in &other.0 {
            for (person, links) in people {
                let (team, person) = (team.clone(), person.clone());
                let spender = SpenderName { team, person };
                for (link, &usage) in links.iter().filter(|(_, usage)| !is_default(*usage)) {
                    operation(self.usage_mut(&spender, link), usage);
                }
            }
        }
    }
}

impl SpenderUsage {
    fn subtract(&mut self, other: Self) {
        let minus = |a: Account, b: Account| Account {
            traffic: a.traffic - b.traffic,
            cost: a.cost - b.cost,
        };
        self.fetched = minus(self.fetched, other.fetched);
        self.quota_bytes = self.quota_bytes.saturating_sub(other.quota_bytes);
        self.served = minus(self.served, other.served);
        self.without_cache = minus(self.without_cache, other.without_cache);
    }
}

impl AddAssign for SpenderUsage {
    fn add_assign(&mut self, other: Self) {
        self.fetched += other.fetched;
        self.quota_bytes = self.quota_bytes.saturating_add(other.quota_bytes);
        self.served += other.served;
        self.without_cache += other.without_cache;
    }
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
