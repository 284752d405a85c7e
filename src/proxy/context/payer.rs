//! Who pays for a request's traffic, and which rules apply to it.

use http::Method;

use super::peer_request::Trigger;
use super::request::RequestContext;
use crate::accounting::Payer;
use crate::billing::Traffic;
use crate::config::{RuleAction, RuleMatches, RuleTarget};

impl RequestContext {
    /// Whom the request's fetches are charged to. A prefetch is the operator's, and has no limits.
    pub fn payer(&self) -> Payer {
        if self.trigger == Trigger::Prefetch {
            return self.principal.address.into();
        }
        let mut payer = self.principal.payer(&self.proxy.accounting);
        payer.free_hours_rule = (self.access_rules().enforced)
            .filter(|rule| rule.action == RuleAction::FreeHours)
            .map(|rule| rule.name.clone());
        payer
    }

    /// Credits the principal with bytes, and whole responses, that needed no fetch.
    pub fn record_saving(&self, bytes: u64, requests: u64) {
        let served = Traffic {
            down: bytes,
            up: 0,
            requests,
        };
        let find_payer = || self.principal.payer(&self.proxy.accounting);
        let credit = |payer: &Payer| payer.record_saving(&self.route().savings, served);
        match self.client.team(&self.proxy) {
            Some(team) if team.covers(&self.principal) => {
                credit(team.payer.get_or_init(find_payer))
            }
            _ => credit(&find_payer()),
        }
    }

    pub fn access_rules(&self) -> RuleMatches<'_> {
        let rules = &self.proxy.config.rules;
        if rules.is_empty() {
            return RuleMatches::default();
        }
        let is_tunnel = self.request.method == Method::CONNECT;
        let upstream = self.upstream().filter(|_| !is_tunnel);
        let target = RuleTarget {
            requested: (self.url.host(), self.url.port()),
            upstream: upstream.map(|it| (it.authority.host(), it.port())),
            is_tunnel,
        };
        rules.find(self.principal.team_name(), &target)
    }
}
