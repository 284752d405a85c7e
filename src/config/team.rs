//! Reads the `[[team]]` tables, and finds the team of a user or an address.
//!
//! Invariant: a user or a network is in at most one team. The time to find a team does not grow
//! with the number of teams.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Arc;

use foldhash::HashMap;
use ipnet::IpNet;

use super::AccessConfig;
use super::address::parse_network;
use super::error::{UnlocatedError, suggest};
use super::link::{parse_name, parse_rate};
use super::table::TomlTable;
use super::tariff::parse_cost;
use super::units::parse_size;
use crate::billing::{LimitsByTeam, SpendingLimits, TeamStatement};

#[derive(Debug)]
pub struct TeamConfig {
    pub name: Arc<str>,
    pub clients: Vec<IpNet>,
    pub users: Vec<String>,
    pub limits: SpendingLimits,
}

/// The teams of one config.
#[derive(Clone, Debug, Default)]
pub struct Teams {
    teams: Vec<Arc<TeamConfig>>,
    by_name: HashMap<Arc<str>, Arc<TeamConfig>>,
    by_user: HashMap<String, Arc<TeamConfig>>,
    by_network: HashMap<IpNet, Arc<TeamConfig>>,
    /// The prefix lengths that occur in `by_network`.
    prefix_lengths: BTreeSet<u8>,
}

impl Teams {
    /// A user's team wins over an address's. Of two networks, the smaller wins.
    pub fn find(&self, user: Option<&str>, address: IpAddr) -> Option<&Arc<TeamConfig>> {
        user.and_then(|user| self.by_user.get(user)).or_else(|| {
            let lengths = self.prefix_lengths.iter().rev();
            lengths
                .filter_map(|&length| IpNet::new(address, length).ok())
                .find_map(|network| self.by_network.get(&network.trunc()))
        })
    }

    pub fn named(&self, name: &str) -> Option<&Arc<TeamConfig>> {
        self.by_name.get(name)
    }

    /// In the order of the file.
    pub fn iter(&self) -> impl Iterator<Item = &TeamConfig> {
        self.teams.iter().map(Arc::as_ref)
    }

    pub fn limits(&self) -> LimitsByTeam {
        self.iter()
            .map(|team| (team.name.clone(), team.limits))
            .collect()
    }

    fn add(&mut self, team: TeamConfig, table: &TomlTable) -> Result<(), UnlocatedError> {
        if self.teams.len() == MAX_TEAMS {
            let problem = format!("there may be at most {MAX_TEAMS} teams; merge some");
            return Err(table.error("name", problem));
        }
        if &*team.name == TeamStatement::NO_TEAM {
            let problem = "the bill uses this name for traffic in no team; choose another";
            return Err(table.error("name", problem));
        }
        let team = Arc::new(team);
        if let Some(other) = self.by_name.insert(team.name.clone(), team.clone()) {
            let problem = format!("there is already a team `{}`; rename one", other.name);
            return Err(table.error("name", problem));
        }
        let taken = |key, member: &dyn std::fmt::Display, other: Arc<TeamConfig>| {
            let problem = format!("`{member}` is already in team `{}`; keep one", other.name);
            Err(table.error(key, problem))
        };
        for user in &team.users {
            if let Some(other) = self.by_user.insert(user.clone(), team.clone()) {
                return taken("users", user, other);
            }
        }
        for network in &team.clients {
            if let Some(other) = self.by_network.insert(*network, team.clone()) {
                return taken("clients", network, other);
            }
            self.prefix_lengths.insert(network.prefix_len());
        }
        self.teams.push(team);
        Ok(())
    }
}

pub(super) fn teams(root: &mut TomlTable, access: &AccessConfig) -> Result<Teams, UnlocatedError> {
    let mut teams = Teams::default();
    root.tables("team", |table| {
        let team = team(table, access)?;
        teams.add(team, table)
    })?;
    Ok(teams)
}

fn team(table: &mut TomlTable, access: &AccessConfig) -> Result<TeamConfig, UnlocatedError> {
    let users = table.list("users", |name| match access.user(name) {
        Some(_) => Ok(name.to_owned()),
        None if access.users.is_empty() => Err(format!(
            "`{name}` is not in `access.users`; add it there, with a password"
        )),
        None => {
            let names: Vec<&str> = access.users.iter().map(|user| &*user.name).collect();
            let remedy = suggest(name, &names);
            Err(format!("`{name}` is not in `access.users`; {remedy}"))
        }
    })?;
    Ok(TeamConfig {
        clients: table.list("clients", parse_network)?.unwrap_or_default(),
        users: users.unwrap_or_default(),
        limits: SpendingLimits {
            budget: table.value("budget", parse_cost)?,
            quota: table.value("quota", parse_size)?,
            rate: table.value("rate", parse_rate)?,
            each: table.flag("each")?.unwrap_or(false),
        },
        name: table.required("name", parse_name)?.into(),
    })
}

const MAX_TEAMS: usize = 10_000;
