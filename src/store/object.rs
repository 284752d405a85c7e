//! One version of one variant of a URL: its head, and where its bytes are.
//!
//! Invariant: every byte held or on its way belongs to this one version.

use std::ops::Range;
use std::sync::{Arc, Weak};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::parts::Parts;
use super::window::{Cursor, Window};
use crate::egress::Audience;
use crate::policy::RouteId;
use crate::rules::{Key, Stored};

pub struct Object {
    pub key: Key,
    /// Its price is looked up by this, and so follows tariffs and failovers.
    pub route: RouteId,
    /// The clients whom the destination guard would have let fetch it.
    pub audience: Audience,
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
    pub windows: Vec<Weak<Window>>,
    pub fills: u32,
    pub readers: u32,
    /// Whether the index leads here.
    pub listed: bool,
}

impl Object {
    pub fn new(key: Key, head: Arc<Stored>, route: RouteId, audience: Audience) -> Arc<Self> {
        Arc::new(Self {
            key,
            route,
            audience,
            content: Mutex::new(Content {
                length: head.length(),
                ..Content::default()
            }),
            head: ArcSwap::new(head),
        })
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
            position = content.parts.held_until(position, end);
            if position >= end {
                return coverage;
            }
            let Some((_, reach)) = content.window_at(position) else {
                return Coverage::Gap(position..content.parts.gap_end(position..end));
            };
            position = reach;
            coverage = Coverage::Arriving;
        }
    }

    /// How many bytes are held.
    pub fn held(&self) -> u64 {
        let content = self.content.lock();
        content.parts.iter().map(|part| part.held()).sum()
    }
}

impl Content {
    /// Whether the index leads here for nothing.
    pub fn is_hollow(&self) -> bool {
        self.listed && self.fills == 0 && self.parts.is_empty()
    }

    /// Whether it holds bytes that nobody can ever read.
    pub fn is_abandoned(&self) -> bool {
        !self.listed && self.fills == 0 && self.readers == 0 && !self.parts.is_empty()
    }

    pub fn clip(&self, end: u64) -> u64 {
        self.length.map_or(end, |length| end.min(length))
    }

    /// A cursor in the fetch that is bringing the first byte of `wanted` that is not held.
    pub fn follow(&self, wanted: Range<u64>) -> Option<Cursor> {
        if self.windows.is_empty() {
            return None;
        }
        let missing = self.parts.held_until(wanted.start, wanted.end);
        let (window, _) = self.window_at(missing).filter(|_| missing < wanted.end)?;
        Some(Cursor::new(window, wanted.start))
    }

    fn window_at(&self, position: u64) -> Option<(Arc<Window>, u64)> {
        let mut windows = self.windows.iter().filter_map(Weak::upgrade);
        windows.find_map(|window| {
            let reach = window.reach_from(position)?;
            Some((window, reach))
        })
    }
}
