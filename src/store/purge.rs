//! Takes objects out of service, by URL, prefix or group.
//!
//! Invariant: once a purge has returned, nothing that it covers is served again unasked: neither
//! what was held, nor what a fetch that had already begun goes on to bring.

use std::sync::Arc;

use super::Store;
use super::object::Object;
use crate::rules::Key;

pub enum Selection<'a> {
    Key(&'a Key),
    /// Every key that starts with this.
    Prefix(&'a str),
    /// The members of a cache group (RFC 9875), in one origin or in all.
    Group {
        name: &'a str,
        origin: Option<&'a str>,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum Severity {
    /// The bytes stay, and are served again once the origin has confirmed them.
    Soft,
    Hard,
}

impl Store {
    /// Returns the number of objects purged. A prefix takes time in step with the whole store.
    pub fn purge(&self, selection: Selection, severity: Severity) -> u64 {
        // Flights come first: one that lands in between is then found in the index.
        let objects: Vec<Arc<Object>> = match selection {
            Selection::Key(key) => {
                self.flights.purge_key(key);
                self.inventory().index.variants(key).to_vec()
            }
            Selection::Prefix(prefix) => {
                let matches = |key: &Key| key.as_str().starts_with(prefix);
                self.flights.purge_where(matches);
                // A flight that saw no mark holds the lock until its object is listed.
                drop(self.inventory());
                let entries = self.by_key.iter().filter(|(key, _)| matches(key));
                entries.flat_map(|(_, objects)| objects.to_vec()).collect()
            }
            Selection::Group { name, origin } => {
                let matches = |key: &Key| origin.is_none_or(|origin| key.origin() == origin);
                // Which groups a response is in is not known until it arrives.
                self.flights.purge_where(matches);
                let mut members = self.inventory().index.group(name);
                members.retain(|object| matches(&object.key));
                members
            }
        };
        for object in &objects {
            let mut inventory = self.inventory();
            match severity {
                Severity::Soft => {
                    inventory.rewrite_head(object, object.head().invalidated().into())
                }
                Severity::Hard => inventory.retire(object),
            }
        }
        objects.len() as u64
    }
}
