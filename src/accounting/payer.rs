//! Whom a fetch or a hit is attributed to, and whether their limits allow a fetch.
//!
//! Invariant: a budget or a quota refuses only traffic that would count towards it.

use std::net::IpAddr;
use std::sync::Arc;

use jiff::Timestamp;

use super::fair_queue::PartyId;
use super::savings::SavingsCounter;
use super::spenders::{MAX_PEOPLE, Spender, TeamSpenders};
use crate::billing::{
    LinkTerms, Money, Quote, SpenderName, SpendingLimit, SpendingLimits, Traffic,
};

#[derive(Clone)]
pub struct Payer {
    pub address: IpAddr,
    /// The name of a rule that allows its fetches only in a link's free hours.
    pub free_hours_rule: Option<Arc<str>>,
    /// `None` for a client with no team and no user.
    team: Option<Arc<TeamSpenders>>,
    person: Option<Arc<Spender>>,
}

/// Why a payer may not fetch on a link now.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum FetchRefusal {
    #[error(
        "{who} has used up the {limit}; until {until}, or until the limit is raised, only cached \
         content is served"
    )]
    LimitReached {
        who: SpenderName,
        limit: SpendingLimit,
        until: Timestamp,
    },
    #[error(
        "team `{team}` has limits for each person, and at most {MAX_PEOPLE} people can be \
         accounted for in a billing period; only cached content is served to further addresses"
    )]
    TooManyPeople { team: Arc<str>, until: Timestamp },
    #[error(
        "rule `{rule}` allows this host to be fetched only in a link's free hours{}",
        .until.map(|start| format!(", which begin at {start:.0}")).unwrap_or_default()
    )]
    OutsideFreeHours {
        rule: Arc<str>,
        until: Option<Timestamp>,
    },
}

impl FetchRefusal {
    /// When a fetch would next be allowed.
    pub fn until(&self) -> Option<Timestamp> {
        match *self {
            Self::LimitReached { until, .. } | Self::TooManyPeople { until, .. } => Some(until),
            Self::OutsideFreeHours { until, .. } => until,
        }
    }
}

/// A payer with no team, no user and no limits.
impl From<IpAddr> for Payer {
    fn from(address: IpAddr) -> Self {
        Self {
            address: address.to_canonical(),
            free_hours_rule: None,
            team: None,
            person: None,
        }
    }
}

impl Payer {
    pub(super) fn in_team(address: IpAddr, user: Option<&str>, team: &Arc<TeamSpenders>) -> Self {
        let person = match user {
            Some(user) => Some(team.person(user)),
            None if team.limits().each => team.person_if_room(&address.to_string()),
            None => None,
        };
        Self {
            team: Some(team.clone()),
            person,
            ..address.into()
        }
    }

    /// Counts traffic that was served on `route` without a fetch.
    pub fn record_saving(&self, route: &SavingsCounter, served: Traffic) {
        match self.spender() {
            Some(spender) => spender.record_saving(route, served),
            None => route.record(served),
        }
    }

    /// The row of the ledger that its traffic goes to.
    pub(super) fn name(&self) -> SpenderName {
        self.spender().map(|it| it.name.clone()).unwrap_or_default()
    }

    fn spender(&self) -> Option<&Spender> {
        (self.person.as_deref()).or(self.team.as_ref().map(|team| &team.whole))
    }

    pub(super) fn limits(&self) -> SpendingLimits {
        (self.team.as_ref().map(|team| team.limits())).unwrap_or_default()
    }

    /// The team or the person that the limits apply to, and that gets a part of a full link.
    pub(super) fn limit_holder(&self) -> Option<&Spender> {
        let team = self.team.as_ref()?;
        match team.whole.name.team.is_empty() || team.limits().each {
            true => self.spender(),
            false => Some(&team.whole),
        }
    }

    /// Bytes a second.
    pub(super) fn rate(&self) -> Option<u64> {
        self.limit_holder()?.queue.rate()
    }

    pub(super) fn may_be_refused(&self) -> bool {
        self.team.is_some() || self.free_hours_rule.is_some()
    }

    pub(super) fn party(&self) -> PartyId {
        (self.limit_holder()).map_or_else(|| PartyId::of(self.address), |holder| holder.party)
    }

    /// `Some` if it may not use a link that has these prices now.
    pub(super) fn refusal(&self, quote: Quote, terms: LinkTerms) -> Option<FetchRefusal> {
        if let Some(rule) = self.free_hours_rule.as_ref().filter(|_| !terms.is_free_now) {
            let (rule, until) = (rule.clone(), terms.next_free_hours);
            return Some(FetchRefusal::OutsideFreeHours { rule, until });
        }
        let (limits, holder) = (self.limits(), self.limit_holder()?);
        let is_priced = quote.per_byte > Money::ZERO || quote.per_request > Money::ZERO;
        let budget = limits.budget.filter(|_| is_priced);
        let quota = limits.quota.filter(|_| terms.counts_for_quota);
        if budget.is_none() && quota.is_none() {
            return None;
        }
        let until = terms.period_end;
        if limits.each && self.person.is_none() {
            let team = holder.name.team.clone();
            return Some(FetchRefusal::TooManyPeople { team, until });
        }
        let spent = holder.spent();
        let budget = budget
            .filter(|&it| spent.cost >= it)
            .map(SpendingLimit::Budget);
        let quota = quota
            .filter(|&it| spent.quota_bytes >= it)
            .map(SpendingLimit::Quota);
        budget.or(quota).map(|limit| FetchRefusal::LimitReached {
            who: holder.name.clone(),
            limit,
            until,
        })
    }
}
