//! Penalties for mirrors that have failed or sent forged content.
//!
//! A penalty only ranks a mirror after the others. It is still used as a last resort, since all
//! that it sends is verified. Penalties are per name, so one publisher cannot get a mirror
//! penalised for other publishers.

use std::time::{Duration, Instant};

use moka::sync::Cache;

use crate::signed::wire::{Location, Name};

/// Each penalty, with its expiry time.
pub struct MirrorPenalties(Cache<(Name, Location), (MirrorPenalty, Instant)>);

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum MirrorPenalty {
    Failed,
    Forged,
}

impl MirrorPenalties {
    pub fn new() -> Self {
        let size = |(_, mirror): &(Name, Location), _: &_| 2 * mirror.as_str().len();
        Self(crate::signed::lru(4 << 20, size))
    }

    pub fn get(&self, name: &Name, mirror: &Location) -> Option<MirrorPenalty> {
        let (penalty, end) = self.0.get(&(name.clone(), mirror.clone()))?;
        (Instant::now() < end).then_some(penalty)
    }

    pub fn add(&self, name: &Name, mirror: &Location, penalty: MirrorPenalty) {
        let duration = match penalty {
            MirrorPenalty::Failed => Duration::from_secs(30),
            MirrorPenalty::Forged => Duration::from_mins(10),
        };
        if self.get(name, mirror) <= Some(penalty) {
            let key = (name.clone(), mirror.clone());
            self.0.insert(key, (penalty, Instant::now() + duration));
        }
    }

    /// Call after a good response. Clears the penalty for a failure, but not for a forgery.
    pub fn clear_failure(&self, name: &Name, mirror: &Location) {
        if self.get(name, mirror) == Some(MirrorPenalty::Failed) {
            self.0.invalidate(&(name.clone(), mirror.clone()));
        }
    }
}
