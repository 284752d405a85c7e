//! Cuts a body into segments, and decodes the compressed streams that it finds in them.
//!
//! A stream is found by the header in front of it, wherever that is, so those inside a tar file or
//! a .deb are found too. Whatever cannot be decoded stays as it is.
//!
//! Invariants: the parts of a segment stand for exactly its bytes. A segment depends only on the
//! splitter's state and the input, so a copy of the state lets the segment be made again.

use super::deflate::{BitReader, Inflated, WINDOW_LEN, read_block};
use super::headers::{HeaderSearch, StreamFormat, find_header};
use super::segment::{Segment, SegmentPart};
use super::xz::{self, MAX_XZ_BLOCK_LEN, MAX_XZ_TEXT_LEN, XzBlock, XzLayout};
use super::zst::{self, ZstdFrame};

#[derive(Clone, Default)]
pub struct Splitter {
    /// Where in the body the next segment starts.
    pub offset: u64,
    stream: Option<OpenStream>,
    /// The bytes inflated so far, including those inflated in vain.
    decoded: u64,
    /// The text so far of xz and zstd, which the receiver has to compress again.
    recompressed_len: usize,
}

#[derive(Clone)]
enum OpenStream {
    Deflate(DeflateState),
    Xz { check_len: usize },
    Zstd,
}

#[derive(Clone, Default)]
struct DeflateState {
    /// How many bits of the next byte belong to the previous block.
    used_bits: usize,
    window: Vec<u8>,
}

impl Splitter {
    /// The next segment, from `input`, which starts at `self.offset`. Unless `is_last`, it may stop
    /// short of a block or header that is incomplete, and so be empty if `input` is short.
    pub fn split<'a>(&mut self, input: &'a [u8], is_last: bool) -> Segment<'a> {
        let mut segment = Segment::default();
        let mut can_continue = true;
        while can_continue
            && segment.length < input.len()
            && segment.unpacked_len < MAX_UNPACKED_LEN
        {
            let rest = &input[segment.length..];
            can_continue = match self.stream.take() {
                Some(OpenStream::Deflate(it)) => self.add_blocks(it, rest, is_last, &mut segment),
                Some(OpenStream::Xz { check_len }) => {
                    self.add_xz_block(check_len, rest, is_last, &mut segment)
                }
                Some(OpenStream::Zstd) => self.add_zstd_frame(rest, is_last, &mut segment),
                None => self.add_raw(rest, is_last, &mut segment),
            };
        }
        self.offset += segment.length as u64;
        segment
    }

    /// How much input the next segment should be given, if the usual amount is `usual`.
    pub fn wanted_input(&self, usual: usize) -> usize {
        match self.stream {
            Some(OpenStream::Xz { .. } | OpenStream::Zstd) => MAX_XZ_BLOCK_LEN,
            _ => usual,
        }
    }

    /// Adds the bytes up to the next stream. Returns whether there is one.
    fn add_raw<'a>(&mut self, input: &'a [u8], is_last: bool, segment: &mut Segment<'a>) -> bool {
        let length;
        (length, self.stream) = match find_header(input, is_last) {
            HeaderSearch::Found(end, StreamFormat::Deflate) => {
                (end, Some(OpenStream::Deflate(DeflateState::default())))
            }
            HeaderSearch::Found(end, StreamFormat::Xz { check_len }) => {
                (end, Some(OpenStream::Xz { check_len }))
            }
            HeaderSearch::Found(end, StreamFormat::Zstd) => (end, Some(OpenStream::Zstd)),
            HeaderSearch::NoneBefore(end) => (end, None),
        };
        segment.add_raw(&input[..length]);
        self.stream.is_some()
    }

    /// Adds one block of an xz stream. Returns false if it has to wait for the next segment.
    fn add_xz_block<'a>(
        &mut self,
        check_len: usize,
        input: &'a [u8],
        is_last: bool,
        segment: &mut Segment<'a>,
    ) -> bool {
        let has_room = segment.unpacked_len < MAX_LEN_BEFORE_BLOCK;
        let must_wait = match xz::layout(input, check_len) {
            XzLayout::Incomplete if !is_last && input.len() < MAX_XZ_BLOCK_LEN => true,
            XzLayout::Block { .. } if !has_room => true,
            XzLayout::Block {
                start,
                end,
                next,
                text_len,
            } if text_len <= MAX_XZ_TEXT_LEN
                && self.recompressed_len < MAX_RECOMPRESSED_PER_BODY =>
            {
                self.recompressed_len += text_len.max(MIN_RECOMPRESSED_LEN);
                let Some(block) = XzBlock::decode(&input[start..end], text_len) else {
                    return true;
                };
                segment.add_raw(&input[..start]);
                segment.add(SegmentPart::Xz(block), end - start);
                segment.add_raw(&input[end..next]);
                false
            }
            _ => return true,
        };
        self.stream = Some(OpenStream::Xz { check_len });
        !must_wait
    }

    /// Adds a whole zstd frame, within the limits of an xz block. Returns false if it has to wait
    /// for the next segment.
    fn add_zstd_frame<'a>(
        &mut self,
        input: &'a [u8],
        is_last: bool,
        segment: &mut Segment<'a>,
    ) -> bool {
        if self.recompressed_len >= MAX_RECOMPRESSED_PER_BODY {
            return true;
        }
        let length = zst::frame_len(input);
        let must_wait = match length {
            Some(_) => segment.unpacked_len >= MAX_LEN_BEFORE_BLOCK,
            None => !is_last && input.len() < MAX_XZ_BLOCK_LEN,
        };
        if must_wait {
            self.stream = Some(OpenStream::Zstd);
            return false;
        }
        let decoded = length.map_or(Err(0), |it| {
            ZstdFrame::decode(&input[..it], MAX_XZ_TEXT_LEN)
        });
        let text_len = decoded
            .as_ref()
            .map_or_else(|&wasted| wasted, |it| it.text.len());
        self.recompressed_len += text_len.max(MIN_RECOMPRESSED_LEN);
        if let Ok(frame) = decoded {
            let length = frame.compressed.len();
            segment.add(SegmentPart::Zstd(frame), length);
        }
        true
    }

    /// Adds whole blocks of a stream. Returns false if the next one needs more input.
    fn add_blocks(
        &mut self,
        stream: DeflateState,
        input: &[u8],
        is_last: bool,
        segment: &mut Segment,
    ) -> bool {
        let mut blocks = Inflated {
            window_len: stream.window.len(),
            text: stream.window,
            ..Inflated::default()
        };
        let size = |blocks: &Inflated| blocks.text.len().max(blocks.tokens.len());
        let mut reader = BitReader::new(input, stream.used_bits);
        let (mut end, mut needs_input) = (stream.used_bits, false);
        let is_open = loop {
            let position = self.offset + (segment.length + end / 8) as u64;
            if blocks.is_final || self.decoded > FREE_EXPANSION + position * MAX_EXPANSION {
                break false;
            }
            if segment.unpacked_len + size(&blocks) >= MAX_UNPACKED_LEN + blocks.window_len
                || blocks.tokens.len() >= MAX_PART_TOKENS_LEN
            {
                break true;
            }
            let before = size(&blocks);
            if let Err(wasted) = read_block(&mut reader, &mut blocks) {
                self.decoded += wasted as u64;
                needs_input =
                    reader.is_past_end() && !is_last && input.len() - end / 8 < MAX_BLOCK_LEN;
                break needs_input;
            }
            self.decoded += (size(&blocks) - before) as u64;
            end = reader.position();
        };
        self.stream = is_open.then(|| {
            OpenStream::Deflate(DeflateState {
                used_bits: end % 8,
                window: blocks.text[blocks.text.len().saturating_sub(WINDOW_LEN)..].to_vec(),
            })
        });
        if !blocks.tokens.is_empty() {
            let marker = 1 << stream.used_bits;
            let lead = marker | input[0] & (marker - 1);
            segment.add(SegmentPart::Deflate { lead, blocks }, end / 8);
        }
        !needs_input
    }
}

/// No more input than this is awaited for one deflate block.
pub const MAX_BLOCK_LEN: usize = 1 << 20;
/// A segment ends with the block that takes it past this size.
const MAX_UNPACKED_LEN: usize = 8 << 20;
/// A deflate part ends with the block that takes its tokens past this size. preflate cannot be
/// interrupted, so it is given one part at a time.
const MAX_PART_TOKENS_LEN: usize = 256 * 1024;
/// An xz block or a zstd frame starts a new segment if this much precedes it.
const MAX_LEN_BEFORE_BLOCK: usize = 1 << 20;
/// Redoing xz and zstd is slow, so they are left as they are once a body has had this much text.
const MAX_RECOMPRESSED_PER_BODY: usize = 32 << 20;
/// Even a tiny block takes as long as this much text, to set up the compressor.
const MIN_RECOMPRESSED_LEN: usize = 256 * 1024;
/// Decoding stops while a body has expanded by more than this factor, as a zip bomb would.
const MAX_EXPANSION: u64 = 64;
const FREE_EXPANSION: u64 = 32 << 20;
