//! The wire form of a purge, and the record of recent purges.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::rules::Key;
use crate::store::{Selection, Severity};

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct Purge {
    scope: Scope,
    soft: bool,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Scope {
    Key(String),
    Prefix(String),
    Group {
        name: String,
        origin: Option<String>,
    },
}

impl Purge {
    pub fn new(selection: Selection, severity: Severity) -> Self {
        let soft = severity == Severity::Soft;
        let scope = Scope::of(selection);
        Self { scope, soft }
    }

    pub fn apply<T>(&self, purge: impl FnOnce(Selection, Severity) -> T) -> T {
        let severity = match self.soft {
            true => Severity::Soft,
            false => Severity::Hard,
        };
        match &self.scope {
            Scope::Key(key) => purge(Selection::Key(&Key::named(key)), severity),
            Scope::Prefix(prefix) => purge(Selection::Prefix(prefix), severity),
            Scope::Group { name, origin } => {
                let origin = origin.as_deref();
                purge(Selection::Group { name, origin }, severity)
            }
        }
    }
}

impl Scope {
    fn of(selection: Selection) -> Self {
        match selection {
            Selection::Key(key) => Self::Key(key.to_string()),
            Selection::Prefix(prefix) => Self::Prefix(prefix.to_owned()),
            Selection::Group { name, origin } => Self::Group {
                name: name.to_owned(),
                origin: origin.map(str::to_owned),
            },
        }
    }

    fn covers(&self, key: &Key, groups: &[Box<str>]) -> bool {
        match self {
            Self::Key(purged) => purged == key.as_str(),
            Self::Prefix(prefix) => key.as_str().starts_with(prefix),
            Self::Group { name, origin } => {
                groups.iter().any(|group| **group == **name)
                    && origin.as_ref().is_none_or(|origin| origin == key.origin())
            }
        }
    }
}

/// Recent purges, remembered so that a purged response does not come back from another cache.
pub struct RecentPurges {
    /// When each single key was purged, by a hash of the key.
    keys: Cache<u64, Instant>,
    /// Prefix and group purges, oldest first.
    sweeps: Mutex<VecDeque<(Instant, Scope)>>,
}

impl RecentPurges {
    pub fn new() -> Self {
        let keys = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            keys: keys.max_capacity(MOST_KEYS).build(),
            sweeps: Mutex::default(),
        }
    }

    pub fn note(&self, selection: Selection) {
        if let Selection::Key(key) = selection {
            return self.keys.insert(hash(key), Instant::now());
        }
        let (scope, mut sweeps) = (Scope::of(selection), self.sweeps.lock());
        sweeps.retain(|(_, earlier)| *earlier != scope);
        if sweeps.len() == MOST_SWEEPS {
            sweeps.pop_front();
        }
        sweeps.push_back((Instant::now(), scope));
    }

    /// Whether a purge has covered a response since another cache stored it, `age` ago.
    pub fn outdate(&self, key: &Key, groups: &[Box<str>], held: Duration) -> bool {
        let is_later = |purged: &Instant| purged.elapsed() <= held;
        let sweeps = self.sweeps.lock();
        let mut later = sweeps.iter().rev().take_while(|(time, _)| is_later(time));
        later.any(|(_, scope)| scope.covers(key, groups))
            || self.keys.get(&hash(key)).as_ref().is_some_and(is_later)
    }
}

fn hash(key: &Key) -> u64 {
    xxh3_64(key.as_str().as_bytes())
}

const MOST_KEYS: u64 = 10_000;
const MOST_SWEEPS: usize = 256;
