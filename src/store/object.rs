//! One version of one variant of a URL: its head, and where its bytes are.
//!
//! Invariant: every byte held or on its way belongs to this one version.

use std::ops::Range;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::disk::{Description, Disk, Version};
use super::items::KeyHash;
use super::parts::{Parts, SLICE};
use super::pricing::Route;
use super::window::{Cursor, Window};
use crate::egress::Audience;
use crate::rules::{Key, Stored};

pub struct Object {
    pub key: Key,
    /// Its price is looked up by this, and so follows tariffs and failovers.
    pub route: Route,
    /// The clients whom the destination guard would have let fetch it.
    pub audience: Audience,
    pub(super) version: Version,
    pub(super) head: ArcSwap<Stored>,
    pub(super) content: Mutex<Content>,
}

/// Where the bytes of a range are.
pub enum Coverage {
    Held,
    /// What is not held is on its way.
    Arriving,
    /// This is the first stretch that is neither.
    Gap(Range<u64>),
}

#[derive(Default)]
pub(super) struct Content {
    /// Unknown while a body that came without one is arriving.
    pub length: Option<u64>,
    pub parts: Parts,
    /// Set once any of it has gone to the disk tier.
    pub disk: Option<Arc<Disk>>,
    pub windows: Vec<Weak<Window>>,
    pub fills: u32,
    pub readers: u32,
    /// Whether the index leads here.
    pub listed: bool,
    /// Whether it has been replaced or purged.
    pub retired: bool,
    pub is_vouched_for: bool,
}

impl Object {
    /// A new version, with no bytes yet.
    pub fn new(key: Key, head: Arc<Stored>, route: Route, audience: Audience) -> Arc<Self> {
        let version = Version {
            key: KeyHash::of(&key),
            serial: rand::random(),
        };
        Self::of_version(version, key, head, route, audience)
    }

    pub(super) fn of_version(
        version: Version,
        key: Key,
        head: Arc<Stored>,
        route: Route,
        audience: Audience,
    ) -> Arc<Self> {
        Arc::new(Self {
            key,
            route,
            audience,
            version,
            content: Mutex::new(Content {
                length: head.length(),
                ..Content::default()
            }),
            head: ArcSwap::new(head),
        })
    }

    /// Has it admitted as if it had been asked for before, whatever the policy would say.
    pub fn vouch_for(&self) {
        self.content.lock().is_vouched_for = true;
    }

    pub fn head(&self) -> Arc<Stored> {
        self.head.load_full()
    }

    pub fn length(&self) -> Option<u64> {
        self.content.lock().length
    }

    /// Whether missing bytes can be fetched with certainty that they are of this version.
    pub fn is_resumable(&self) -> bool {
        self.length().is_some() && self.head.load().if_range().is_some()
    }

    /// Whether a slice is any use without the others, and so earns its place alone.
    pub fn is_sliced(&self) -> bool {
        self.is_resumable() && self.head.load().takes_ranges()
    }

    pub fn coverage(&self, wanted: Range<u64>) -> Coverage {
        let content = self.content.lock();
        let end = content.clip(wanted.end);
        let mut position = wanted.start;
        let mut coverage = Coverage::Held;
        loop {
            position = self.held_until(&content, position..end);
            if position >= end {
                return coverage;
            }
            let Some((_, reach)) = content.window_at(position) else {
                return Coverage::Gap(self.gap(&content, position..end));
            };
            position = reach;
            coverage = Coverage::Arriving;
        }
    }

    /// How many bytes are held, in either tier.
    pub fn held(&self) -> u64 {
        let content = self.content.lock();
        let (mut held, mut from) = (0, Some(0));
        while let Some(start) = from {
            let end = self.held_until(&content, start..u64::MAX);
            held += end - start;
            from = self.next_start(&content, end);
        }
        held
    }

    /// Where the run of held bytes at the start of `range` ends. It may be past the range's end.
    pub(super) fn held_until(&self, content: &Content, range: Range<u64>) -> u64 {
        let mut position = content.parts.held_until(range.start, range.end);
        while position < range.end
            && let Some(disk) = &content.disk
            && let Some((end, _)) = disk.slice_at(self.version, position)
        {
            position = content.parts.held_until(end, range.end);
        }
        position
    }

    /// What to fetch, given that the start of `wanted` is missing. It runs through short held
    /// stretches, which cost less to buy again than another request does.
    pub(super) fn gap(&self, content: &Content, wanted: Range<u64>) -> Range<u64> {
        let next = |&position: &u64| {
            self.next_start(content, position)
                .filter(|&at| at < wanted.end)
        };
        let end = std::iter::successors(next(&wanted.start), next).find(|&start| {
            let enough = start.saturating_add(WORTH_A_REQUEST).min(wanted.end);
            self.held_until(content, start..enough) >= enough
        });
        wanted.start..end.unwrap_or(wanted.end)
    }

    fn next_start(&self, content: &Content, position: u64) -> Option<u64> {
        let on_disk = content
            .disk
            .as_ref()
            .and_then(|disk| disk.next_start(self.version, position));
        content
            .parts
            .next_start(position)
            .into_iter()
            .chain(on_disk)
            .min()
    }

    /// A cursor in the fetch that is bringing the first byte of `wanted` that is not held.
    pub(super) fn follow(&self, content: &Content, wanted: Range<u64>) -> Option<Cursor> {
        if content
            .windows
            .iter()
            .all(|window| window.strong_count() == 0)
        {
            return None;
        }
        let missing = self.held_until(content, wanted.clone());
        let (window, _) = content
            .window_at(missing)
            .filter(|_| missing < wanted.end)?;
        Some(Cursor::new(window, wanted.start))
    }

    pub(super) fn description(&self) -> Description {
        Description::new(&self.key, self.audience, self.head())
    }
}

impl Content {
    /// Whether the index leads here for nothing. What is only on disk is listed while it is read,
    /// and so is what is large, since a later slice of it may be kept.
    pub fn is_hollow(&self) -> bool {
        let has_prospects = self.disk.is_some() || self.length > Some(SLICE);
        let is_in_use = self.fills > 0 || (self.readers > 0 && has_prospects);
        self.listed && !is_in_use && self.parts.is_empty()
    }

    /// Whether it holds bytes that nobody can ever read.
    pub fn is_abandoned(&self) -> bool {
        let holds_bytes = !self.parts.is_empty() || self.disk.is_some();
        self.retired && self.fills == 0 && self.readers == 0 && holds_bytes
    }

    pub fn clip(&self, end: u64) -> u64 {
        self.length.map_or(end, |length| end.min(length))
    }

    fn window_at(&self, position: u64) -> Option<(Arc<Window>, u64)> {
        let mut windows = self.windows.iter().filter_map(Weak::upgrade);
        windows.find_map(|window| {
            let reach = window.reach_from(position)?;
            Some((window, reach))
        })
    }
}

const WORTH_A_REQUEST: u64 = 64 * 1024;
