//! A statement's rows by origin, by client and by miss reason.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::amount::Traffic;
use super::ledger::{Ledger, LinkDetails};
use super::top_n::{Account, TopN};

#[derive(Clone, Debug, Deserialize, Serialize)]
pub struct StatementRow {
    pub name: String,
    #[serde(flatten)]
    pub traffic: Traffic,
    pub cost: f64,
}

impl StatementRow {
    /// The name of the row that sums what has no row of its own. No host or address has it.
    pub const OTHER: &str = "(other)";

    /// The fetches that one address started.
    pub(super) fn of_client(ledger: &Ledger, address: &str) -> Self {
        let mut sum = Account::default();
        for (link, details) in &ledger.details {
            let mut accounts = details.clients.accounts();
            if let Some((_, account)) = accounts.find(|(name, _)| *name == Some(address)) {
                let cost = ledger.avoidable_cost(link, account);
                sum += Account { cost, ..account };
            }
        }
        Self {
            name: address.to_owned(),
            traffic: sum.traffic,
            cost: sum.cost.to_f64(),
        }
    }

    /// The first `top` of `rows`, and the sum of the rest if there are any.
    pub fn most_expensive(rows: &[Self], top: usize) -> Vec<Self> {
        let (shown, rest) = rows.split_at(top.min(rows.len()));
        let other = rest.iter().cloned().reduce(|mut sum, row| {
            sum.traffic += row.traffic;
            sum.cost += row.cost;
            sum
        });
        let name = Self::OTHER.to_owned();
        let other = other.map(|sum| Self { name, ..sum });
        shown.iter().cloned().chain(other).collect()
    }
}

/// Sums one breakdown (origins, clients or miss reasons) over the links.
pub(super) fn rows(ledger: &Ledger, tally: fn(&LinkDetails) -> &TopN) -> Vec<StatementRow> {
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
        name: name.unwrap_or(StatementRow::OTHER).to_owned(),
        traffic: sum.traffic,
        cost: sum.cost.to_f64(),
    };
    sums.into_iter().map(row).collect()
}

pub(super) fn merged(mut rows: Vec<StatementRow>, more: Vec<StatementRow>) -> Vec<StatementRow> {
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
    let is_other = |row: &StatementRow| row.name == StatementRow::OTHER;
    rows.sort_by(|a, b| (is_other(a).cmp(&is_other(b))).then(b.cost.total_cmp(&a.cost)));
    rows
}
