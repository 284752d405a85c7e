//! Which slices there are, in order.
//!
//! Invariants: the slices of one version do not overlap. A slot outlives its file, so that a
//! purge finds every file that a crash could bring back.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::name::{Label, Name, Place, Version};
use crate::policy::ItemId;
use crate::store::items::KeyHash;

#[derive(Default)]
pub struct Slots(pub BTreeMap<Place, Slot>);

pub struct Slot {
    /// What its file's name says now.
    pub label: Label,
    pub item: ItemId,
    pub requests: u16,
    /// Whether it is only waiting for its file to be removed.
    pub is_doomed: bool,
    /// Whether the writer is yet to look at it.
    pub is_queued: bool,
}

impl Slots {
    /// The slice that has the byte at `position`.
    pub fn holding(&self, version: Version, position: u64) -> Option<(Name, ItemId)> {
        let (&place, slot) = self.0.range(places(version, 0..=position)).next_back()?;
        let name = slot.name(place);
        (!slot.is_doomed && position < name.end()).then_some((name, slot.item))
    }

    /// Where the next slice after `position` starts.
    pub fn next_start(&self, version: Version, position: u64) -> Option<u64> {
        let later = position.checked_add(1)?..=u64::MAX;
        let (place, _) = self.0.range(places(version, later)).next()?;
        Some(place.start)
    }

    /// Where the slice that is in the way of one at `start` ends.
    pub fn obstacle(&self, version: Version, start: u64) -> Option<u64> {
        let (&place, slot) = self.0.range(places(version, 0..=start)).next_back()?;
        let end = slot.name(place).end();
        (end > start || place.start == start).then_some(end)
    }

    /// A version's slices that are not doomed.
    pub fn of_version(&self, version: Version) -> impl Iterator<Item = Name> {
        let slots = self.0.range(places(version, 0..=u64::MAX));
        slots
            .filter(|(_, slot)| !slot.is_doomed)
            .map(|(&place, slot)| slot.name(place))
    }

    /// Where a version has files, doomed or not.
    pub fn files_of(&self, version: Version) -> Vec<Place> {
        self.0
            .range(places(version, 0..=u64::MAX))
            .map(|(&place, _)| place)
            .collect()
    }

    /// The versions of these keys that have files, each with the label of its first.
    pub fn versions(
        &self,
        keys: RangeInclusive<KeyHash>,
    ) -> impl Iterator<Item = (Version, Label)> {
        let version = |key, serial| Version { key, serial };
        let mut from = Some(version(*keys.start(), 0));
        std::iter::from_fn(move || {
            let start = Place {
                version: from?,
                start: 0,
            };
            let (place, slot) = self.0.range(start..).next()?;
            let Version { key, serial } = place.version;
            from = match serial.checked_add(1) {
                Some(serial) => Some(version(key, serial)),
                None => key.0.checked_add(1).map(|key| version(KeyHash(key), 0)),
            };
            keys.contains(&key).then_some((place.version, slot.label))
        })
    }
}

impl Slot {
    pub fn new(label: Label, item: ItemId) -> Self {
        Self {
            label,
            item,
            requests: label.requests,
            is_doomed: false,
            is_queued: false,
        }
    }

    pub fn name(&self, place: Place) -> Name {
        let label = self.label;
        Name { place, label }
    }
}

fn places(version: Version, starts: RangeInclusive<u64>) -> RangeInclusive<Place> {
    let place = |&start| Place { version, start };
    place(starts.start())..=place(starts.end())
}
