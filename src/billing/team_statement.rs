//! The part of a statement that is by team and by user. The field names are a stable interface.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::amount::{Money, Traffic};
use super::bill_split::BillSplit;
use super::chargeback::{SpenderName, UsageByLink};
use super::ledger::Ledger;
use super::period::Period;
use super::spending::{SpendingLimits, Spent};
use super::statement_row::StatementRow;

/// The limits of every configured team.
pub type LimitsByTeam = BTreeMap<Arc<str>, SpendingLimits>;

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
#[serde(default)]
pub struct TeamStatement {
    /// Largest share first, as are `users`.
    pub teams: Vec<SpenderRow>,
    /// Every user, and every address in a team with `each`.
    pub users: Vec<SpenderRow>,
    /// What is left of the bill after `teams`.
    pub no_team: SpenderRow,
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub struct SpenderRow {
    pub name: String,
    /// The team of a user who is in one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub team: Option<String>,
    /// The fetches that it started.
    #[serde(flatten)]
    pub traffic: Traffic,
    pub cost: f64,
    /// What its hits would have cost.
    pub saved: f64,
    /// Its part of the bill, in proportion to what it would have paid without a cache.
    pub share: f64,
    pub bytes_from_cache: u64,
    pub requests_from_cache: u64,
    pub quota_bytes_used: u64,
    pub budget: Option<f64>,
    pub quota: Option<u64>,
    /// Whether `budget` and `quota` apply to each person in the team.
    pub each: bool,
    /// The fraction used of the budget or the quota, whichever is greater. For a team with `each`,
    /// that of the person who has used most.
    pub limit_used: Option<f64>,
}

/// What one client may see of the bill.
#[derive(Serialize)]
pub struct OwnUsage {
    pub currency: String,
    pub period: Period,
    /// Set for a user, and for an address in a team with `each`.
    pub user: Option<SpenderRow>,
    /// For any other client: the fetches that its address started.
    pub address: Option<StatementRow>,
    /// Set if the client is in a team whose limits it shares.
    pub team: Option<SpenderRow>,
    /// What is left of the limits that apply to the client.
    pub budget_left: Option<f64>,
    pub quota_bytes_left: Option<u64>,
}

impl TeamStatement {
    /// The name of the row for traffic in no team.
    pub const NO_TEAM: &str = "(no team)";

    pub fn new(ledger: &Ledger, limits: &LimitsByTeam) -> Self {
        let split = BillSplit::new(ledger);
        let mut statement = Self::default();
        let mut all_teams = UsageByLink::new();
        let unconfigured = (ledger.chargeback.teams()).filter(|team| !limits.contains_key(*team));
        for team in limits.keys().chain(unconfigured) {
            let limits = limits.get(team).copied().unwrap_or_default();
            let (row, people) = team_rows(ledger, &split, team, limits);
            statement.users.extend(people);
            if !team.is_empty() {
                add_up(&mut all_teams, ledger, team);
                statement.teams.push(row);
            }
        }
        statement.no_team = remainder(ledger, &split, &all_teams);
        for rows in [&mut statement.teams, &mut statement.users] {
            rows.sort_by(|a, b| b.share.total_cmp(&a.share));
        }
        statement
    }

    /// Keeps the first `top` users, and any other who is near a limit.
    pub fn keep_top_users(&mut self, top: usize) {
        keep_top(&mut self.users, top);
    }

    pub fn keep_top_teams(&mut self, top: usize) {
        keep_top(&mut self.teams, top);
    }
}

impl OwnUsage {
    pub fn new(ledger: &Ledger, name: &SpenderName, address: &str, limits: SpendingLimits) -> Self {
        let split = BillSplit::new(ledger);
        let row = |name, links: &_, limits| SpenderRow::new(ledger, &split, name, links, limits);
        let user = (!name.person.is_empty()).then(|| {
            let links = ledger.chargeback.usage(name).cloned().unwrap_or_default();
            SpenderRow {
                team: (!name.team.is_empty()).then(|| name.team.to_string()),
                ..row(&*name.person, &links, limits.for_each_person())
            }
        });
        let team = (!name.team.is_empty() && !limits.each).then(|| {
            let mut links = UsageByLink::new();
            add_up(&mut links, ledger, &name.team);
            row(&*name.team, &links, limits)
        });
        let limited = team.as_ref().or(user.as_ref());
        Self {
            budget_left: limited.and_then(|it| Some((it.budget? - it.cost).max(0.0))),
            quota_bytes_left: limited
                .and_then(|it| Some(it.quota?.saturating_sub(it.quota_bytes_used))),
            currency: ledger.currency.clone(),
            period: ledger.period,
            address: user
                .is_none()
                .then(|| StatementRow::of_client(ledger, address)),
            user,
            team,
        }
    }
}

fn keep_top(rows: &mut Vec<SpenderRow>, top: usize) {
    let rest = rows.split_off(top.min(rows.len()));
    let is_near = |row: &SpenderRow| row.limit_used >= Some(SpendingLimits::WARNING_FRACTION);
    rows.extend(rest.into_iter().filter(is_near));
}

fn team_rows(
    ledger: &Ledger,
    split: &BillSplit,
    team: &str,
    limits: SpendingLimits,
) -> (SpenderRow, Vec<SpenderRow>) {
    let people = (ledger.chargeback.people(team)).filter(|(person, _)| !person.is_empty());
    let people = people.map(|(person, links)| SpenderRow {
        team: (!team.is_empty()).then(|| team.to_owned()),
        ..SpenderRow::new(ledger, split, person, links, limits.for_each_person())
    });
    let people: Vec<_> = people.collect();
    let mut sum = UsageByLink::new();
    add_up(&mut sum, ledger, team);
    let mut row = SpenderRow::new(ledger, split, team, &sum, limits);
    if limits.each {
        let used = people.iter().filter_map(|person| person.limit_used);
        row.limit_used = (used.chain(limits.fraction_used(Spent::default()))).reduce(f64::max);
    }
    (row, people)
}

fn add_up(sum: &mut UsageByLink, ledger: &Ledger, team: &str) {
    for (link, &usage) in ledger.chargeback.people(team).flat_map(|(_, links)| links) {
        *sum.entry(link.clone()).or_default() += usage;
    }
}

/// Found by subtraction, so that it includes traffic that an older version recorded without rows.
fn remainder(ledger: &Ledger, split: &BillSplit, all_teams: &UsageByLink) -> SpenderRow {
    let teams = SpenderRow::new(ledger, split, "", all_teams, SpendingLimits::default());
    let (mut traffic, mut cost) = (Traffic::default(), Money::ZERO);
    for meter in ledger.meters.links.values() {
        traffic += meter.traffic;
        cost += meter.metered + meter.burst;
    }
    // Floats leave a trace where nothing is left.
    let rest = |whole: f64, part: f64| match whole - part {
        rest if rest.abs() < whole.abs() * 1e-12 => 0.0,
        rest => rest,
    };
    SpenderRow {
        name: TeamStatement::NO_TEAM.to_owned(),
        traffic: traffic - teams.traffic,
        cost: rest(cost.to_f64(), teams.cost),
        saved: rest((ledger.saved() + ledger.overhead()).to_f64(), teams.saved),
        share: rest(ledger.cost().to_f64(), teams.share),
        bytes_from_cache: ledger.served.down.saturating_sub(teams.bytes_from_cache),
        requests_from_cache: (ledger.served.requests).saturating_sub(teams.requests_from_cache),
        ..SpenderRow::default()
    }
}

impl SpenderRow {
    fn new(
        ledger: &Ledger,
        split: &BillSplit,
        name: &str,
        links: &UsageByLink,
        limits: SpendingLimits,
    ) -> Self {
        let (mut fetched, mut served) = (Traffic::default(), Traffic::default());
        for usage in links.values() {
            fetched += usage.fetched.traffic;
            served += usage.served.traffic;
        }
        let spent = ledger.spent(links);
        Self {
            name: name.to_owned(),
            team: None,
            traffic: fetched,
            cost: spent.cost.to_f64(),
            saved: split.saved(links),
            share: split.share(links),
            bytes_from_cache: served.down,
            requests_from_cache: served.requests,
            quota_bytes_used: spent.quota_bytes,
            budget: limits.budget.map(Money::to_f64),
            quota: limits.quota,
            each: limits.each,
            limit_used: limits.fraction_used(spent),
        }
    }
}
