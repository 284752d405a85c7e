//! Finds settings that are valid but unlikely to do what was meant.

use super::memory::DELTA_HEADROOM;
use super::units::Size;
use super::{ProxyConfig, RemoteNode, RuleAction};
use crate::billing::{LinkId, Money, Tariff};
use crate::policy::Kind;

impl ProxyConfig {
    /// Each warning is a sentence that ends with a remedy.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        self.warn_of_cache(&mut warnings);
        self.warn_of_memory_limit(&mut warnings);
        self.warn_of_access(&mut warnings);
        self.warn_of_teams(&mut warnings);
        self.warn_of_rules(&mut warnings);
        self.warn_of_peers(&mut warnings);
        self.warn_of_unused(&mut warnings);
        warnings
    }

    fn warn_of_cache(&self, warnings: &mut Vec<String>) {
        let is_free = |link: &LinkId| self.links[link.0].tariff.is_free();
        let all_free = self.origins.iter().all(|o| o.links.iter().any(is_free));
        if self.cache.policy.kind == Kind::Coa && all_free {
            warnings.push(
                "the cheapest price for every host is zero, so `coa` stores nothing; \
                 price the links, or use `coa-learned`"
                    .to_owned(),
            );
        }
        if (1..16 << 10).contains(&self.cache.memory) {
            warnings.push(format!(
                "a cache of {} holds next to nothing; does `memory` lack a unit, such as MiB?",
                Size(self.cache.memory)
            ));
        }
    }

    fn warn_of_memory_limit(&self, warnings: &mut Vec<String>) {
        let Some(plan) = self.memory_plan() else {
            return;
        };
        let (limit, raise) = (
            Size(plan.limit),
            "raise `limits.memory` or the cgroup's limit",
        );
        for (key, wanted, room) in [
            ("cache.memory", self.cache.memory, plan.cache),
            ("cache.disk", self.cache.disk, plan.max_disk_bytes()),
        ] {
            if room < wanted {
                warnings.push(format!(
                    "a memory limit of {limit} leaves room for only {} of `{key}`; \
                     lower `{key}`, or {raise}",
                    Size::whole_mebibytes(room)
                ));
            }
        }
        if self.hierarchy.as_ref().is_some_and(|it| it.deltas) && plan.headroom < DELTA_HEADROOM {
            warnings.push(format!(
                "a memory limit of {limit} leaves {} for transfers, and deltas need up to {}, so \
                 some or all files will cross whole; {raise}, or set `hierarchy.deltas = false`",
                Size::whole_mebibytes(plan.headroom),
                Size(DELTA_HEADROOM)
            ));
        }
    }

    fn warn_of_access(&self, warnings: &mut Vec<String>) {
        if let Some(all) = self.access.clients.iter().find(|n| n.prefix_len() == 0) {
            warnings.push(format!(
                "with {all} in `clients`, anyone who can connect may use the proxy; \
                 list your own networks unless a firewall does"
            ));
        }
        if (self.access.admin_token.as_ref()).is_some_and(|token| token.expose().len() < 16) {
            warnings.push("`admin_token` is easy to guess; use 16 characters or more".to_owned());
        }
    }

    fn warn_of_teams(&self, warnings: &mut Vec<String>) {
        // A parent may have a team only for the requests of its children.
        for team in self.teams.iter().filter(|_| self.hierarchy.is_none()) {
            if team.clients.is_empty() && team.users.is_empty() {
                let name = &team.name;
                warnings.push(format!(
                    "nobody is in team `{name}`; list its `clients` or `users`"
                ));
            }
        }
        let has_limits = self.teams.iter().any(|it| it.limits.has_budget_or_quota());
        if has_limits && self.state_dir.is_none() {
            warnings
                .push("budgets and quotas start again at each restart; set `state_dir`".to_owned());
        }
    }

    fn warn_of_rules(&self, warnings: &mut Vec<String>) {
        let is_ever_free = |tariff: &Tariff| {
            tariff.is_free() || tariff.hours.iter().any(|it| it.per_byte == Money::ZERO)
        };
        if let Some(rule) = self.rules.any_with(RuleAction::FreeHours)
            && !self.links.iter().any(|link| is_ever_free(&link.tariff))
        {
            warnings.push(format!(
                "no link has free hours, so rule `{}` never allows a fetch; \
                 give a link `hours` with a price of 0",
                rule.name
            ));
        }
    }

    fn warn_of_peers(&self, warnings: &mut Vec<String>) {
        for peer in self.sharing.iter().flat_map(|sharing| &sharing.peers) {
            let link = peer.remote.link.map(|link| &self.links[link.0]);
            if let Some(link) = link.filter(|link| !link.tariff.is_free()) {
                warnings.push(format!(
                    "`{}` has a price, so sharing with `{}` is not free; use a peering link",
                    link.name, peer.name
                ));
            }
        }
    }

    fn remotes(&self) -> impl Iterator<Item = &RemoteNode> {
        let peers = self.sharing.iter().flat_map(|sharing| &sharing.peers);
        let parents = self.hierarchy.iter().flat_map(|it| &it.parents);
        peers.map(|peer| &peer.remote).chain(parents)
    }

    fn warn_of_unused(&self, warnings: &mut Vec<String>) {
        // Ad hoc mode's link comes last, and is not for origins.
        let declared = self.links.iter().take(self.names.links.len());
        for (index, link) in declared.enumerate() {
            let id = LinkId(index);
            if !(self.origins.iter()).any(|origin| origin.links.contains(&id))
                && !self.remotes().any(|remote| remote.link == Some(id))
            {
                warnings.push(format!(
                    "no origin uses the link `{}`; add it to an origin's `links`",
                    link.name
                ));
            }
        }
        for origin in &self.origins {
            let overrides = &origin.overrides;
            let lifetime = overrides.default_lifetime.or(overrides.force_lifetime);
            if overrides.bypass && lifetime.is_some() {
                warnings.push(format!(
                    "`{}` bypasses the cache, so its lifetime has no effect; remove one",
                    origin.host
                ));
            }
        }
        if self.listen.tls.is_none() && !self.tls.certificates.is_empty() {
            warnings.push("no listener uses the certificates; set `tls` in [listen]".to_owned());
        }
    }
}
