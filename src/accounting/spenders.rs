//! Each team's and each person's limits, spending and recent hits, readable without the accounting
//! lock.
//!
//! Invariant: only the holder of the accounting lock changes what a spender has spent, and then it
//! equals the ledger's figure.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use tokio::sync::Notify;

use super::fair_queue::{PartyId, SharedQueue};
use super::savings::SavingsCounter;
use crate::billing::{Ledger, LimitsByTeam, SpenderName, SpendingLimits, Spent, Traffic};

/// Every team of any config so far, since a fetch may outlive its team's removal.
#[derive(Default)]
pub struct Spenders {
    teams: BTreeMap<Arc<str>, Arc<TeamSpenders>>,
    /// The teams of the latest config.
    pub limits: LimitsByTeam,
    people: Arc<AtomicUsize>,
    pub limit_reached: Arc<Notify>,
}

/// The teams of one config. The empty name stands for no team.
pub type TeamsByName = HashMap<Arc<str>, Arc<TeamSpenders>>;

pub struct TeamSpenders {
    limits: Mutex<SpendingLimits>,
    /// What it has spent is the whole team's. Its hits are those of no particular person.
    pub whole: Spender,
    people: RwLock<HashMap<Arc<str>, Arc<Spender>>>,
    /// The number of people in all teams together.
    people_in_all: Arc<AtomicUsize>,
}

/// A team or a person.
pub struct Spender {
    pub name: SpenderName,
    pub party: PartyId,
    /// Holds its fetches to the team's `rate`.
    pub queue: SharedQueue,
    progress: Mutex<LimitProgress>,
    /// The hits that are not yet in the ledger, by route.
    savings: Mutex<Vec<(SavingsCounter, Traffic)>>,
}

#[derive(Clone, Copy, Default)]
struct LimitProgress {
    spent: Spent,
    /// The level that was last logged.
    level: LimitLevel,
}

#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
enum LimitLevel {
    #[default]
    Normal,
    Warning,
    Reached,
}

impl Spenders {
    /// Applies a config's limits, to fetches in progress too.
    pub fn configure(&mut self, limits: LimitsByTeam) -> TeamsByName {
        let mut configured = TeamsByName::default();
        for name in limits.keys().cloned().chain([Arc::default()]) {
            let new = || Arc::new(TeamSpenders::new(name.clone(), self.people.clone()));
            let team = self.teams.entry(name.clone()).or_insert_with(new);
            configured.insert(name, team.clone());
        }
        for (name, team) in &self.teams {
            team.set_limits(limits.get(name).copied().unwrap_or_default());
        }
        self.limits = limits;
        configured
    }

    /// Adds what the ledger has just charged.
    pub fn add_spent(&self, name: &SpenderName, spent: Spent) {
        let Some(team) = self.teams.get(&name.team) else {
            return;
        };
        let add = |spender: &Spender| {
            let mut total = spender.spent();
            total += spent;
            self.set_spent(team, spender, total);
        };
        match team.limits() {
            limits if !limits.has_budget_or_quota() => {}
            limits if !limits.each => add(&team.whole),
            _ if name.person.is_empty() => {}
            _ => add(&team.person(&name.person)),
        }
    }

    /// Takes what each spender has spent from the ledger, which other nodes also add to.
    pub fn read_ledger(&self, ledger: &Ledger) {
        for (name, team) in &self.teams {
            let (limits, mut total) = (team.limits(), Spent::default());
            if !limits.has_budget_or_quota() && !limits.each {
                continue;
            }
            for (person, spent) in ledger.spent_by_person(name) {
                total += spent;
                if limits.each && !person.is_empty() {
                    self.set_spent(team, &team.person(person), spent);
                }
            }
            if !limits.each {
                self.set_spent(team, &team.whole, total);
            }
        }
    }

    fn set_spent(&self, team: &TeamSpenders, spender: &Spender, spent: Spent) {
        let Some((limit, used)) = team.limits().nearest(spent) else {
            return;
        };
        let level = match used {
            1.0.. => LimitLevel::Reached,
            SpendingLimits::WARNING_FRACTION.. => LimitLevel::Warning,
            _ => LimitLevel::Normal,
        };
        let progress = LimitProgress { spent, level };
        let before = std::mem::replace(&mut *spender.progress.lock(), progress).level;
        if level <= before {
            return;
        }
        let who = &spender.name;
        if before == LimitLevel::Normal {
            tracing::warn!("{who} has used 80% of the {limit}");
        }
        if level == LimitLevel::Reached {
            tracing::warn!("{who} has used up the {limit}; priced fetches are refused");
            self.limit_reached.notify_one();
        }
    }

    /// Calls `credit` with the hits since the last call.
    pub fn take_savings(&self, mut credit: impl FnMut(&SpenderName, &SavingsCounter, Traffic)) {
        for team in self.teams.values() {
            let people = team.people.read();
            for spender in people.values().map(Arc::as_ref).chain([&team.whole]) {
                for (route, served) in spender.savings.lock().drain(..) {
                    credit(&spender.name, &route, served);
                }
            }
        }
    }

    /// Starts a new period: forgets the people who are not active, and what the others have spent.
    pub fn roll_over_period(&self) {
        for team in self.teams.values() {
            team.people.write().retain(|_, person| {
                *person.progress.lock() = LimitProgress::default();
                let is_active = Arc::strong_count(person) > 1 || !person.savings.lock().is_empty();
                self.people.fetch_sub(usize::from(!is_active), Relaxed);
                is_active
            });
        }
    }
}

impl TeamSpenders {
    fn new(team: Arc<str>, people_in_all: Arc<AtomicUsize>) -> Self {
        Self {
            limits: Mutex::default(),
            whole: Spender::new(team, Arc::default(), None),
            people: RwLock::default(),
            people_in_all,
        }
    }

    pub fn limits(&self) -> SpendingLimits {
        *self.limits.lock()
    }

    fn set_limits(&self, limits: SpendingLimits) {
        *self.limits.lock() = limits;
        let people = self.people.read();
        for spender in people.values().map(Arc::as_ref).chain([&self.whole]) {
            spender.queue.set_rate(limits.rate);
        }
    }

    /// Adds the person if they are new.
    pub fn person(&self, name: &str) -> Arc<Spender> {
        self.known_person(name).unwrap_or_else(|| {
            let (name, mut people) = (Arc::<str>::from(name), self.people.write());
            let person = people.entry(name.clone()).or_insert_with(|| {
                self.people_in_all.fetch_add(1, Relaxed);
                Spender::new(self.whole.name.team.clone(), name, self.limits().rate).into()
            });
            person.clone()
        })
    }

    /// Like [`Self::person`], for names that the config does not bound. `None` if there are
    /// already `MAX_PEOPLE`.
    pub fn person_if_room(&self, name: &str) -> Option<Arc<Spender>> {
        let has_room = || self.people_in_all.load(Relaxed) < MAX_PEOPLE;
        (self.known_person(name)).or_else(|| has_room().then(|| self.person(name)))
    }

    fn known_person(&self, name: &str) -> Option<Arc<Spender>> {
        self.people.read().get(name).cloned()
    }
}

impl Spender {
    fn new(team: Arc<str>, person: Arc<str>, rate: Option<u64>) -> Self {
        let queue = SharedQueue::default();
        queue.set_rate(rate);
        Self {
            party: PartyId::of((&team, &person)),
            name: SpenderName { team, person },
            queue,
            progress: Mutex::default(),
            savings: Mutex::default(),
        }
    }

    pub fn spent(&self) -> Spent {
        self.progress.lock().spent
    }

    pub fn record_saving(&self, route: &SavingsCounter, served: Traffic) {
        let mut savings = self.savings.lock();
        match savings.iter_mut().find(|(known, _)| known == route) {
            Some((_, sum)) => *sum += served,
            None => savings.push((route.clone(), served)),
        }
    }
}

/// The most people that are accounted for in one period.
pub const MAX_PEOPLE: usize = 10_000;
