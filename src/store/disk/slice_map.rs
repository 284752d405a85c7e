//! The slices on disk, ordered by key, version and position.
//!
//! Invariants: the slices of one version do not overlap. An entry outlives its file, so that a
//! purge finds every file that a crash could bring back.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use super::format::file_name::{FileName, SliceId, SliceInfo, Version};
use crate::policy::ItemId;
use crate::store::policy_items::KeyHash;

#[derive(Default)]
pub struct SliceMap(pub BTreeMap<SliceId, SliceEntry>);

pub struct SliceEntry {
    /// What its file's name says now.
    pub info: SliceInfo,
    pub item: ItemId,
    pub requests: u16,
    /// Whether it is only waiting for its file to be removed.
    pub is_deleted: bool,
    /// Whether it is in the writer's queue.
    pub is_queued: bool,
}

impl SliceMap {
    /// The slice that has the byte at `position`.
    pub fn containing(&self, version: Version, position: u64) -> Option<(FileName, ItemId)> {
        let (&slice, entry) = self.0.range(slice_ids(version, 0..=position)).next_back()?;
        let name = entry.name(slice);
        (!entry.is_deleted && position < name.end()).then_some((name, entry.item))
    }

    /// Where the next slice after `position` starts.
    pub fn next_start(&self, version: Version, position: u64) -> Option<u64> {
        let later = position.checked_add(1)?..=u64::MAX;
        let (slice, _) = self.0.range(slice_ids(version, later)).next()?;
        Some(slice.start)
    }

    /// The end of the slice that one starting at `start` would overlap.
    pub fn overlap_end(&self, version: Version, start: u64) -> Option<u64> {
        let (&slice, entry) = self.0.range(slice_ids(version, 0..=start)).next_back()?;
        let end = entry.name(slice).end();
        (end > start || slice.start == start).then_some(end)
    }

    /// A version's slices that are not being deleted.
    pub fn of_version(&self, version: Version) -> impl Iterator<Item = FileName> {
        let slots = self.0.range(slice_ids(version, 0..=u64::MAX));
        slots
            .filter(|(_, entry)| !entry.is_deleted)
            .map(|(&slice, entry)| entry.name(slice))
    }

    /// All of a version's slices that have files, including those being deleted.
    pub fn files_of(&self, version: Version) -> Vec<SliceId> {
        self.0
            .range(slice_ids(version, 0..=u64::MAX))
            .map(|(&slice, _)| slice)
            .collect()
    }

    pub fn has_files(&self, version: Version) -> bool {
        self.0
            .range(slice_ids(version, 0..=u64::MAX))
            .next()
            .is_some()
    }

    /// The versions of these keys that have files, each with the details of its first slice.
    pub fn versions(
        &self,
        keys: RangeInclusive<KeyHash>,
    ) -> impl Iterator<Item = (Version, SliceInfo)> {
        let version = |key, serial| Version { key, serial };
        let mut from = Some(version(*keys.start(), 0));
        std::iter::from_fn(move || {
            let start = SliceId {
                version: from?,
                start: 0,
            };
            let (slice, entry) = self.0.range(start..).next()?;
            let Version { key, serial } = slice.version;
            from = match serial.checked_add(1) {
                Some(serial) => Some(version(key, serial)),
                None => key.0.checked_add(1).map(|key| version(KeyHash(key), 0)),
            };
            keys.contains(&key).then_some((slice.version, entry.info))
        })
    }
}

impl SliceEntry {
    pub fn new(info: SliceInfo, item: ItemId) -> Self {
        Self {
            info,
            item,
            requests: info.requests,
            is_deleted: false,
            is_queued: false,
        }
    }

    pub fn name(&self, slice: SliceId) -> FileName {
        let info = self.info;
        FileName { slice, info }
    }
}

fn slice_ids(version: Version, starts: RangeInclusive<u64>) -> RangeInclusive<SliceId> {
    let slice = |&start| SliceId { version, start };
    slice(starts.start())..=slice(starts.end())
}
