//! Finds the pages of a base that resemble a payload, wherever in the base they are.
//!
//! A rolling hash picks *anchors*: places whose last 32 bytes hash to a rare value. The same bytes
//! give the same anchor in both files, so a page that shares anchors with a payload shares content.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::sync::{Arc, LazyLock};

use foldhash::{HashMap, HashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::base::{
    BaseSource, MAX_DICTIONARY_PAGES, MAX_DICTIONARY_SEGMENTS, PAGE_LEN, PageRange, UnpackedBase,
};
use super::error::DeltaError;
use super::segment::SegmentPart;

pub struct IndexedBase {
    pub unpacked: UnpackedBase,
    /// A hash is an anchor if it is below this.
    threshold: u64,
    anchors: HashMap<u32, PageId>,
    /// Hashes of the tokens of each compressed part.
    streams: HashSet<u64>,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
struct PageId {
    segment: u16,
    page: u16,
}

impl IndexedBase {
    pub fn new(source: Arc<dyn BaseSource>) -> Self {
        // Tokens and text together are about six times as long as an archive.
        let spacing = (source.length() * 6 / MAX_ANCHORS as u64).max(MIN_ANCHOR_SPACING);
        Self {
            unpacked: UnpackedBase::new(source),
            threshold: u64::MAX / spacing,
            anchors: HashMap::default(),
            streams: HashSet::default(),
        }
    }

    /// Indexes the base until it ends, or `count` segments are done.
    pub fn extend_to(&mut self, count: usize) -> Result<(), DeltaError> {
        while self.unpacked.has_more() && self.unpacked.segment_count() < count {
            let number = self.unpacked.segment_count() as u16;
            self.unpacked.advance(|segment, unpacked| {
                for_each_anchor(unpacked, self.threshold, |position, anchor| {
                    let (segment, page) = (number, (position / PAGE_LEN) as u16);
                    if self.anchors.len() < MAX_ANCHORS {
                        (self.anchors.entry(anchor)).or_insert(PageId { segment, page });
                    }
                });
                for part in &segment.parts {
                    if part.text().is_some() && self.streams.len() < MAX_STREAMS {
                        self.streams.insert(xxh3_64(part.tokens()));
                    }
                }
            })?;
        }
        Ok(())
    }

    /// Whether the base has this very part, as it has for a zip member that did not change.
    pub fn contains(&self, part: &SegmentPart) -> bool {
        self.streams.contains(&xxh3_64(part.tokens()))
    }

    /// The pages to compress `payload` with, in order.
    pub fn similar_pages(&self, payload: &[u8]) -> Vec<PageRange> {
        let mut votes = BTreeMap::<PageId, usize>::new();
        let mut seen = HashSet::default();
        for_each_anchor(payload, self.threshold, |_, anchor| {
            if let Some(&page) = self.anchors.get(&anchor).filter(|_| seen.insert(anchor)) {
                *votes.entry(page).or_default() += VOTES_PER_ANCHOR;
                // Content that has changed too much to keep its anchors lies beside the rest.
                for neighbour in [page.page.saturating_sub(1), page.page + 1] {
                    let (segment, page) = (page.segment, neighbour);
                    *votes.entry(PageId { segment, page }).or_default() += 1;
                }
            }
        });
        let segments = best_segments(&votes);
        let mut pages: Vec<_> = votes.keys().copied().collect();
        pages.retain(|page| segments.contains(&page.segment));
        pages.sort_by_key(|page| Reverse(votes[page]));
        // zstd takes about as long to read a page of the dictionary as to compress one.
        pages.truncate(MAX_DICTIONARY_PAGES.min(16 + 2 * payload.len() / PAGE_LEN));
        pages.sort();
        let runs = pages.chunk_by(|a, b| a.segment == b.segment && a.page + 1 == b.page);
        runs.map(|run| PageRange {
            segment: run[0].segment.into(),
            pages: usize::from(run[0].page)..usize::from(run[0].page) + run.len(),
        })
        .collect()
    }
}

/// The segments with enough votes to be worth unpacking.
fn best_segments(votes: &BTreeMap<PageId, usize>) -> Vec<u16> {
    let mut totals = BTreeMap::<u16, usize>::new();
    for (page, count) in votes {
        *totals.entry(page.segment).or_default() += count;
    }
    let minimum = totals.values().sum::<usize>() / 500;
    let mut segments: Vec<_> = totals.keys().copied().collect();
    segments.retain(|segment| totals[segment] >= minimum);
    segments.sort_by_key(|segment| Reverse(totals[segment]));
    segments.truncate(MAX_DICTIONARY_SEGMENTS);
    segments
}

/// A gear hash: each step shifts by 2 bits, so a byte is forgotten after 32 steps.
fn for_each_anchor(data: &[u8], threshold: u64, mut found: impl FnMut(usize, u32)) {
    let (gear, mut hash) = (&*GEAR, 0u64);
    for (position, &byte) in data.iter().enumerate() {
        hash = (hash << 2).wrapping_add(gear[usize::from(byte)]);
        if hash < threshold {
            found(position, (hash ^ hash >> 32) as u32);
        }
    }
}

static GEAR: LazyLock<[u64; 256]> = LazyLock::new(|| std::array::from_fn(|i| xxh3_64(&[i as u8])));

const MIN_ANCHOR_SPACING: u64 = 128;
/// These fill a table of 18 MiB.
const MAX_ANCHORS: usize = 1_800_000;
const MAX_STREAMS: usize = 400_000;
const VOTES_PER_ANCHOR: usize = 4;
