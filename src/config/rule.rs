//! Reads the `[[rule]]` tables, and finds the rule that decides a request.
//!
//! Invariant: the first enforced rule that matches decides. A request that matches none is allowed.

use std::ops::RangeInclusive;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::error::UnlocatedError;
use super::host_matcher::HostMatcher;
use super::link::parse_name;
use super::table::TomlTable;
use super::{HostPattern, Teams};

/// The rules of one config.
#[derive(Clone, Debug, Default)]
pub struct AccessRules {
    /// In the order of the file, as is each list in `by_team`.
    for_everyone: Vec<Arc<AccessRule>>,
    /// For each team that a rule names: its own rules and those for everyone.
    by_team: HashMap<Arc<str>, Vec<Arc<AccessRule>>>,
}

#[derive(Debug)]
pub struct AccessRule {
    pub name: Arc<str>,
    pub action: RuleAction,
    log_only: bool,
    hosts: Option<HostMatcher>,
    tunnel_ports: Option<Vec<RangeInclusive<u16>>>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum RuleAction {
    Allow,
    Deny,
    /// Allows hits at any time, and fetches only in a link's free hours.
    FreeHours,
}

/// Where a request goes.
pub struct RuleTarget<'a> {
    /// The host and port that the client asked for.
    pub requested: (&'a str, u16),
    /// Those of the origin's `upstream`, if the request goes there.
    pub upstream: Option<(&'a str, u16)>,
    pub is_tunnel: bool,
}

#[derive(Default)]
pub struct RuleMatches<'a> {
    pub enforced: Option<&'a AccessRule>,
    /// The first `log_only` rule that matched before it.
    pub log_only: Option<&'a AccessRule>,
}

impl AccessRules {
    pub fn is_empty(&self) -> bool {
        self.for_everyone.is_empty() && self.by_team.is_empty()
    }

    /// Any one of the rules with this action.
    pub fn any_with(&self, action: RuleAction) -> Option<&AccessRule> {
        let lists = std::iter::once(&self.for_everyone).chain(self.by_team.values());
        (lists.flatten().map(Arc::as_ref)).find(|rule| rule.action == action)
    }

    pub fn find(&self, team: Option<&str>, target: &RuleTarget) -> RuleMatches<'_> {
        let rules = team.and_then(|team| self.by_team.get(team));
        let mut matches = RuleMatches::default();
        for rule in rules.unwrap_or(&self.for_everyone) {
            if !rule.matches(target) {
                continue;
            }
            if !rule.log_only {
                matches.enforced = Some(rule);
                break;
            }
            matches.log_only.get_or_insert(rule);
        }
        matches
    }

    fn add(&mut self, rule: AccessRule, teams: Option<Vec<Arc<str>>>) {
        let rule = Arc::new(rule);
        let Some(teams) = teams else {
            let lists = self.by_team.values_mut().chain([&mut self.for_everyone]);
            return lists.for_each(|rules| rules.push(rule.clone()));
        };
        for team in teams {
            let rules = self.by_team.entry(team);
            (rules.or_insert_with(|| self.for_everyone.clone())).push(rule.clone());
        }
    }
}

impl AccessRule {
    fn matches(&self, target: &RuleTarget) -> bool {
        let port = target.requested.1;
        let has_port = |ranges: &Vec<RangeInclusive<u16>>| {
            target.is_tunnel && ranges.iter().any(|range| range.contains(&port))
        };
        let has_host = |hosts: &HostMatcher| {
            let mut names = std::iter::once(target.requested).chain(target.upstream);
            names.any(|(host, port)| hosts.find(host, port).is_some())
        };
        self.tunnel_ports.as_ref().is_none_or(has_port) && self.hosts.as_ref().is_none_or(has_host)
    }
}

pub(super) fn rules(root: &mut TomlTable, teams: &Teams) -> Result<AccessRules, UnlocatedError> {
    let (mut rules, mut names) = (AccessRules::default(), HashSet::default());
    root.tables("rule", |table| {
        let rule = rule(table)?;
        if !names.insert(rule.name.clone()) {
            let problem = format!("there is already a rule `{}`; rename one", rule.name);
            return Err(table.error("name", problem));
        }
        let teams = condition(table, "teams", |name| match teams.named(name) {
            Some(team) => Ok(team.name.clone()),
            None => Err(format!("no [[team]] is named `{name}`; add one")),
        })?;
        rules.add(rule, teams);
        Ok(())
    })?;
    Ok(rules)
}

fn rule(table: &mut TomlTable) -> Result<AccessRule, UnlocatedError> {
    let hosts = condition(table, "hosts", str::parse::<HostPattern>)?;
    let tunnel_ports = condition(table, "tunnel_ports", parse_ports)?;
    let log_only = table.flag("log_only")?.unwrap_or(false);
    let name = table.required("name", parse_name)?.into();
    let Some(action) = table.choice("action", &ACTIONS)? else {
        let problem = "this key is required; choose from `allow`, `deny`, `free-hours`";
        return Err(table.error("action", problem));
    };
    if log_only && action == RuleAction::Allow {
        let problem = "it is for a rule that refuses; put it on the `deny` rule that follows";
        return Err(table.error("log_only", problem));
    }
    Ok(AccessRule {
        name,
        action,
        log_only,
        hosts: hosts.map(|hosts| HostMatcher::new(hosts.iter())),
        tunnel_ports,
    })
}

/// A list that matches everything if it is left out.
fn condition<T, E: std::fmt::Display>(
    table: &mut TomlTable,
    key: &str,
    parse: impl Fn(&str) -> Result<T, E>,
) -> Result<Option<Vec<T>>, UnlocatedError> {
    let list = table.list(key, parse)?;
    match list.as_ref().is_some_and(Vec::is_empty) {
        true => Err(table.error(key, "the list is empty; leave it out to match everything")),
        false => Ok(list),
    }
}

fn parse_ports(text: &str) -> Result<RangeInclusive<u16>, String> {
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first @ 1..), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err(format!(
            "`{text}` is not a port or a range of ports; write one like 443 or \"8000-8999\""
        )),
    }
}

const ACTIONS: [(&str, RuleAction); 3] = [
    ("allow", RuleAction::Allow),
    ("deny", RuleAction::Deny),
    ("free-hours", RuleAction::FreeHours),
];
