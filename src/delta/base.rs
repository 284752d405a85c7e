//! Random access to the unpacked form of a base, which may be far larger than memory.
//!
//! The base is split once from its start, as far as it is needed. The splitter's state is kept for
//! each segment, so that a segment that has left the cache can be unpacked again by itself.
//!
//! Invariant: a [`PageRange`] stands for the same bytes on every node that has the same base.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::error::DeltaError;
use super::payload;
use super::segment::{Segment, SegmentPart};
use super::split::{MAX_BLOCK_LEN, Splitter};

/// The bytes of a base, as they were downloaded.
pub trait BaseSource: Send + Sync {
    fn length(&self) -> u64;

    /// All of `range`, which is within the length. `None` if it has been lost. May block.
    fn read(&self, range: Range<u64>) -> Option<Bytes>;
}

pub struct UnpackedBase {
    source: Arc<dyn BaseSource>,
    /// The state at the start of each segment so far, and of the next.
    checkpoints: Vec<Splitter>,
    /// Unpacked segments by number, the least recently used first.
    cache: VecDeque<(usize, Vec<u8>)>,
}

/// Consecutive pages of one unpacked segment.
#[derive(Clone, Debug, PartialEq)]
pub struct PageRange {
    pub segment: usize,
    pub pages: Range<usize>,
}

impl UnpackedBase {
    pub fn new(source: Arc<dyn BaseSource>) -> Self {
        Self {
            source,
            checkpoints: vec![Splitter::default()],
            cache: VecDeque::new(),
        }
    }

    /// How many segments have been reached.
    pub fn segment_count(&self) -> usize {
        self.checkpoints.len() - 1
    }

    pub fn has_more(&self) -> bool {
        let next = self.segment_count();
        next < MAX_SEGMENTS && self.checkpoints[next].offset < self.source.length()
    }

    /// Unpacks the first segment that has not been reached, and shows it to `inspect`.
    pub fn advance(&mut self, inspect: impl FnOnce(&Segment, &[u8])) -> Result<(), DeltaError> {
        let next = self.unpack(self.segment_count(), inspect)?;
        self.checkpoints.push(next);
        Ok(())
    }

    /// The pages, one after another.
    pub fn dictionary(&mut self, ranges: &[PageRange]) -> Result<Vec<u8>, DeltaError> {
        let page_count: usize = ranges.iter().map(|range| range.pages.len()).sum();
        let runs = || ranges.chunk_by(|a, b| a.segment == b.segment);
        if page_count > MAX_DICTIONARY_PAGES || runs().count() > MAX_DICTIONARY_SEGMENTS {
            return Err(DeltaError::Malformed(
                "it uses too much of its base at once",
            ));
        }
        let mut dictionary = Vec::with_capacity(page_count * PAGE_LEN);
        for run in runs() {
            let unpacked = self.segment(run[0].segment)?;
            for PageRange { pages, .. } in run {
                let pages = unpacked
                    .chunks(PAGE_LEN)
                    .skip(pages.start)
                    .take(pages.len());
                pages.for_each(|page| dictionary.extend_from_slice(page));
            }
        }
        Ok(dictionary)
    }

    fn segment(&mut self, number: usize) -> Result<&[u8], DeltaError> {
        while number >= self.segment_count() {
            if !self.has_more() {
                return Err(DeltaError::Malformed("it refers past the end of its base"));
            }
            self.advance(|_, _| {})?;
        }
        let position = self.cache.iter().position(|(cached, _)| *cached == number);
        match position.and_then(|position| self.cache.remove(position)) {
            Some(entry) => self.cache.push_back(entry),
            None => drop(self.unpack(number, |_, _| {})?),
        }
        Ok(&self.cache.back().expect("it was just added").1)
    }

    /// Adds a segment to the cache, and returns the state at its end.
    fn unpack(
        &mut self,
        number: usize,
        inspect: impl FnOnce(&Segment, &[u8]),
    ) -> Result<Splitter, DeltaError> {
        let (mut splitter, length) = (self.checkpoints[number].clone(), self.source.length());
        let end = length.min(splitter.offset + splitter.wanted_input(READ_LEN) as u64);
        let input = (self.source.read(splitter.offset..end)).ok_or(DeltaError::BaseLost)?;
        let segment = splitter.split(&input, end == length);
        let unpacked = both_forms(&segment);
        inspect(&segment, &unpacked);
        let cached_len = |cache: &VecDeque<(_, Vec<u8>)>| -> usize {
            cache.iter().map(|(_, unpacked)| unpacked.len()).sum()
        };
        while cached_len(&self.cache) > MAX_CACHE_LEN {
            self.cache.pop_front();
        }
        self.cache.push_back((number, unpacked));
        Ok(splitter)
    }
}

/// The segment as tokens, and then as text: the new version may be sent in either form.
fn both_forms(segment: &Segment) -> Vec<u8> {
    let mut unpacked = payload::as_tokens(segment);
    for text in segment.parts.iter().filter_map(SegmentPart::text) {
        unpacked.extend_from_slice(text);
    }
    unpacked.shrink_to_fit();
    unpacked
}

/// A base that is in memory.
impl BaseSource for Bytes {
    fn length(&self) -> u64 {
        self.len() as u64
    }

    fn read(&self, range: Range<u64>) -> Option<Bytes> {
        Some(self.slice(range.start as usize..range.end as usize))
    }
}

pub const PAGE_LEN: usize = 64 * 1024;
pub const MAX_DICTIONARY_PAGES: usize = 384;
/// Each may have to be unpacked again.
pub const MAX_DICTIONARY_SEGMENTS: usize = 12;
const READ_LEN: usize = 2 * MAX_BLOCK_LEN;
/// A checkpoint takes up to 32 KiB. The rest of a longer base is not used.
const MAX_SEGMENTS: usize = 2048;
const MAX_CACHE_LEN: usize = 48 << 20;
