//! Penalties for mirrors that have failed or sent forged content.
//!
//! A penalty only ranks a mirror after the others. It is still used as a last resort, since all
//! that it sends is verified. Penalties are per name, so one publisher cannot get a mirror
//! penalised for other publishers.

use std::time::{Duration, Instant};

use moka::sync::Cache;

use crate::names::wire::{Location, Name};

/// Each penalty, with its expiry time.
pub struct Marks(Cache<(Name, Location), (Mark, Instant)>);

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub enum Mark {
    Failed,
    Forged,
}

impl Marks {
    pub fn new() -> Self {
        let size = |(_, mirror): &(Name, Location), _: &_| 2 * mirror.as_str().len();
        Self(crate::names::lru(4 << 20, size))
    }

    pub fn of(&self, name: &Name, mirror: &Location) -> Option<Mark> {
        let (mark, end) = self.0.get(&(name.clone(), mirror.clone()))?;
        (Instant::now() < end).then_some(mark)
    }

    pub fn add(&self, name: &Name, mirror: &Location, mark: Mark) {
        let lasts = match mark {
            Mark::Failed => Duration::from_secs(30),
            Mark::Forged => Duration::from_mins(10),
        };
        if self.of(name, mirror) <= Some(mark) {
            let key = (name.clone(), mirror.clone());
            self.0.insert(key, (mark, Instant::now() + lasts));
        }
    }

    /// Call after a good response. Clears the penalty for a failure, but not for a forgery.
    pub fn forgive(&self, name: &Name, mirror: &Location) {
        if self.of(name, mirror) == Some(Mark::Failed) {
            self.0.invalidate(&(name.clone(), mirror.clone()));
        }
    }
}
