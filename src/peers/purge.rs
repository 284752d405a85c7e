//! The wire form of a purge, and the record of recent purges.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use moka::policy::EvictionPolicy;
use moka::sync::Cache;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::http_cache::CacheKey;
use crate::store::{PurgeMode, PurgeScope};

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
pub struct PurgeCommand {
    scope: PurgeCommandScope,
    soft: bool,
}

#[derive(Clone, Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum PurgeCommandScope {
    Key(String),
    Prefix(String),
    Group {
        name: String,
        origin: Option<String>,
    },
}

impl PurgeCommand {
    pub fn new(selection: PurgeScope, severity: PurgeMode) -> Self {
        let soft = severity == PurgeMode::Soft;
        let scope = PurgeCommandScope::of(selection);
        Self { scope, soft }
    }

    pub fn apply<T>(&self, purge: impl FnOnce(PurgeScope, PurgeMode) -> T) -> T {
        let severity = match self.soft {
            true => PurgeMode::Soft,
            false => PurgeMode::Hard,
        };
        match &self.scope {
            PurgeCommandScope::Key(key) => {
                purge(PurgeScope::Key(&CacheKey::from_name(key)), severity)
            }
            PurgeCommandScope::Prefix(prefix) => purge(PurgeScope::Prefix(prefix), severity),
            PurgeCommandScope::Group { name, origin } => {
                let origin = origin.as_deref();
                purge(PurgeScope::Group { name, origin }, severity)
            }
        }
    }
}

impl PurgeCommandScope {
    fn of(selection: PurgeScope) -> Self {
        match selection {
            PurgeScope::Key(key) => Self::Key(key.to_string()),
            PurgeScope::Prefix(prefix) => Self::Prefix(prefix.to_owned()),
            PurgeScope::Group { name, origin } => Self::Group {
                name: name.to_owned(),
                origin: origin.map(str::to_owned),
            },
        }
    }

    fn covers(&self, key: &CacheKey, groups: &[Box<str>]) -> bool {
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
    bulk: Mutex<VecDeque<(Instant, PurgeCommandScope)>>,
    subscribers: Mutex<Vec<PurgeSubscriber>>,
}

type PurgeSubscriber = Box<dyn Fn(PurgeCommand) -> bool + Send>;

impl RecentPurges {
    pub fn new() -> Self {
        let keys = Cache::builder().eviction_policy(EvictionPolicy::lru());
        Self {
            keys: keys.max_capacity(MAX_KEYS).build(),
            bulk: Mutex::default(),
            subscribers: Mutex::default(),
        }
    }

    /// Calls `subscriber` before each later purge is applied, until it returns false.
    pub fn subscribe(&self, subscriber: impl Fn(PurgeCommand) -> bool + Send + 'static) {
        self.subscribers.lock().push(Box::new(subscriber));
    }

    pub fn record(&self, selection: PurgeScope, mode: PurgeMode) {
        (self.subscribers.lock()).retain(|notify| notify(PurgeCommand::new(selection, mode)));
        if let PurgeScope::Key(key) = selection {
            return self.keys.insert(hash(key), Instant::now());
        }
        let (scope, mut bulk) = (PurgeCommandScope::of(selection), self.bulk.lock());
        bulk.retain(|(_, earlier)| *earlier != scope);
        if bulk.len() == MAX_BULK_PURGES {
            bulk.pop_front();
        }
        bulk.push_back((Instant::now(), scope));
    }

    /// Whether a purge has covered a response since another cache stored it, `age` ago.
    pub fn was_purged_within(&self, key: &CacheKey, groups: &[Box<str>], age: Duration) -> bool {
        let is_later = |purged: &Instant| purged.elapsed() <= age;
        let bulk = self.bulk.lock();
        let mut later = bulk.iter().rev().take_while(|(time, _)| is_later(time));
        later.any(|(_, scope)| scope.covers(key, groups))
            || self.keys.get(&hash(key)).as_ref().is_some_and(is_later)
    }
}

fn hash(key: &CacheKey) -> u64 {
    xxh3_64(key.as_str().as_bytes())
}

const MAX_KEYS: u64 = 10_000;
const MAX_BULK_PURGES: usize = 256;
