//! Traffic and cost for the most expensive names, in bounded memory.
//!
//! Invariant: the rows and `other` sum to everything that was added.
//!
//! When there are too many rows, the cheaper half is summed into `other`. A new row starts at the
//! rank of the most expensive row dropped (as in the Space-Saving algorithm), so that a flood of
//! names seen only once cannot repeatedly push out a name with steady traffic.

use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::amount::{Money, Traffic};

#[derive(Clone, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct TopN {
    rows: BTreeMap<String, TopNRow>,
    other: Account,
    #[serde(skip)]
    head_start: TopNRank,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(transparent)]
struct TopNRow {
    account: Account,
    #[serde(skip)]
    head_start: TopNRank,
}

/// Orders rows by cost, then by bytes, which matters on free links.
type TopNRank = (Money, u64);

impl TopN {
    /// Traffic without a name goes to `other`.
    pub fn add(&mut self, name: Option<&str>, account: Account) {
        let Some(name) = name else {
            return self.other += account;
        };
        if let Some(row) = self.rows.get_mut(name) {
            return row.account += account;
        }
        if self.rows.len() >= MAX_ROWS {
            self.drop_cheaper_half();
        }
        let head_start = self.head_start;
        self.rows.insert(
            name.to_owned(),
            TopNRow {
                account,
                head_start,
            },
        );
    }

    fn drop_cheaper_half(&mut self) {
        let mut rows: Vec<_> = std::mem::take(&mut self.rows).into_iter().collect();
        rows.sort_by_key(|(_, row)| row.rank());
        for (_, row) in rows.drain(..rows.len() / 2) {
            self.head_start = row.rank();
            self.other += row.account;
        }
        self.rows = rows.into_iter().collect();
    }

    /// The rows, followed by `other`, which has no name.
    pub fn accounts(&self) -> impl Iterator<Item = (Option<&str>, Account)> {
        let rows = self
            .rows
            .iter()
            .map(|(name, row)| (Some(name.as_str()), row.account));
        rows.chain([(None, self.other)])
    }
}

impl TopNRow {
    fn rank(&self) -> TopNRank {
        let (cost, bytes) = self.head_start;
        let own_bytes = self.account.traffic.bytes();
        (
            cost + self.account.cost.abs(),
            bytes.saturating_add(own_bytes),
        )
    }
}

/// Traffic, and what its bytes and requests cost.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Serialize)]
#[serde(default)]
pub struct Account {
    #[serde(flatten)]
    pub traffic: Traffic,
    pub cost: Money,
}

impl Account {
    /// Removes `bytes` of the download, at their share of the cost; or everything, if that is less.
    pub fn split_off(&mut self, bytes: u64) -> Self {
        if bytes > self.traffic.down {
            return std::mem::take(self);
        }
        let mut part = Self::default();
        (part.traffic.down, part.cost) = (bytes, self.cost.share(bytes, self.traffic.bytes()));
        (self.traffic.down, self.cost) = (self.traffic.down - bytes, self.cost - part.cost);
        part
    }
}

impl AddAssign for Account {
    fn add_assign(&mut self, other: Self) {
        self.traffic += other.traffic;
        self.cost += other.cost;
    }
}

const MAX_ROWS: usize = 1000;
