//! Chooses the smallest way to send each segment: as tokens, as text, or plain.
//!
//! Tokens are tried first, because they are cheap. Text takes many times longer at both ends, so it
//! is tried only where tokens leave much to gain, and less often each time that it gains little.

use std::sync::Arc;
use std::time::Duration;

use super::base::{BaseSource, PageRange};
use super::budget::CpuBudget;
use super::compress::compress;
use super::index::IndexedBase;
use super::key::{PayloadKey, Signature};
use super::payload::{self, MAX_PAYLOAD_LEN};
use super::segment::{Segment, SegmentPart};

pub struct Packer {
    base: Option<IndexedBase>,
    key: PayloadKey,
    /// The CPU time in each segment after which no further part is tried as text.
    pub text_time: Duration,
    segment_count: usize,
    /// The number of the next segment to try as text, and how many were skipped before it.
    next_text: usize,
    text_backoff: usize,
}

pub struct PackedSegment {
    pub dictionary: Vec<PageRange>,
    pub signature: Signature,
    pub compressed: Vec<u8>,
}

impl Packer {
    pub fn new(base: Option<Arc<dyn BaseSource>>, key: PayloadKey) -> Self {
        Self {
            base: base.map(IndexedBase::new),
            key,
            text_time: TEXT_TIME,
            segment_count: 0,
            next_text: 0,
            text_backoff: 0,
        }
    }

    /// `None` unless the segment can be made smaller than the `plain_len` bytes that it replaces.
    pub fn pack(&mut self, segment: &Segment, plain_len: usize) -> Option<PackedSegment> {
        self.segment_count += 1;
        if plain_len == 0 {
            return None;
        }
        let wanted = INITIAL_LOOKAHEAD + LOOKAHEAD_FACTOR * self.segment_count;
        self.base.take_if(|base| base.extend_to(wanted).is_err());

        let tokens = payload::as_tokens(segment);
        if !segment.has_text() {
            let packed = self.compress(&tokens, LEVEL)?;
            let is_small_patch = !packed.dictionary.is_empty()
                && tokens.len() <= MAX_THOROUGH_LEN
                && (MIN_THOROUGH_SIZE..plain_len / 4).contains(&packed.size());
            return match is_small_patch {
                true => self.compress(&tokens, THOROUGH_LEVEL),
                false => (packed.size() < plain_len).then_some(packed),
            };
        }
        let best = self
            .compress(&tokens, LEVEL)
            .filter(|it| it.size() < plain_len);
        drop(tokens);
        let size = best.as_ref().map_or(plain_len, PackedSegment::size);
        self.as_text(segment, size).or(best)
    }

    /// `None` unless it is enough smaller than `size` to be worth the receiver's time.
    fn as_text(&mut self, segment: &Segment, size: usize) -> Option<PackedSegment> {
        if size <= segment.length / SMALL_ENOUGH || self.segment_count < self.next_text {
            return None;
        }
        let budget = CpuBudget::start(self.text_time);
        let payload = payload::as_text(segment, |part| match (&self.base, part) {
            _ if budget.is_spent() => false,
            (Some(base), _) => !base.contains(part),
            // With no base, only deflate can be beaten.
            (None, part) => matches!(part, SegmentPart::Deflate { .. }),
        });
        let packed = payload.and_then(|payload| self.compress(&payload, LEVEL));
        let packed = packed.filter(|packed| packed.size() < size - size / MIN_TEXT_GAIN);
        self.text_backoff = match packed {
            Some(_) => 0,
            None => (2 * self.text_backoff + 1).min(MAX_TEXT_BACKOFF),
        };
        self.next_text = self.segment_count + self.text_backoff;
        packed
    }

    fn compress(&mut self, payload: &[u8], level: i32) -> Option<PackedSegment> {
        if payload.len() > MAX_PAYLOAD_LEN {
            return None;
        }
        let (pages, dictionary) = self.dictionary_for(payload).unwrap_or_default();
        Some(PackedSegment {
            dictionary: pages,
            signature: self.key.sign(payload),
            compressed: compress(payload, &dictionary, level).ok()?,
        })
    }

    /// A base that has been lost is not tried again.
    fn dictionary_for(&mut self, payload: &[u8]) -> Option<(Vec<PageRange>, Vec<u8>)> {
        let mut base = self.base.take()?;
        let pages = base.similar_pages(payload);
        let dictionary = base.unpacked.dictionary(&pages).ok()?;
        self.base = Some(base);
        Some((pages, dictionary))
    }
}

impl PackedSegment {
    pub fn size(&self) -> usize {
        self.compressed.len() + 4 * self.dictionary.len()
    }
}

const TEXT_TIME: Duration = Duration::from_secs(3);
const LEVEL: i32 = 9;
/// Ten times slower, and a fifth smaller on a changed document. Used only where that is brief.
const THOROUGH_LEVEL: i32 = 16;
const MAX_THOROUGH_LEN: usize = 2 << 20;
const MIN_THOROUGH_SIZE: usize = 256;
/// The base is indexed ahead of the body, in case content has moved forward or been removed. These
/// count segments of the base, which are up to half as long as those of the body.
const INITIAL_LOOKAHEAD: usize = 12;
const LOOKAHEAD_FACTOR: usize = 4;
/// Text is not tried on a segment that tokens have shrunk by this factor.
const SMALL_ENOUGH: usize = 100;
/// Text must save one part in this many.
const MIN_TEXT_GAIN: usize = 16;
const MAX_TEXT_BACKOFF: usize = 32;
