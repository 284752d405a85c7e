//! What is held against each mirror.
//!
//! A mark only puts a mirror behind the others: it is still the last resort, since whatever it
//! sends is checked. Marks are by name, so one publisher cannot spoil a mirror for the rest.

use std::time::{Duration, Instant};

use moka::sync::Cache;

use crate::names::wire::{Location, Name};

/// Each mark, and when it ends.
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

    /// A good answer makes up for a failure, but not for a forgery.
    pub fn forgive(&self, name: &Name, mirror: &Location) {
        if self.of(name, mirror) == Some(Mark::Failed) {
            self.0.invalidate(&(name.clone(), mirror.clone()));
        }
    }
}
