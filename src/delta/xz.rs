//! Undoes the LZMA2 blocks of an xz file, such as those inside a .deb, and redoes them.
//!
//! A block is redone by compressing its text again, which gives the same bytes only if liblzma made
//! it with one of its presets. That runs at about 2 MB a second.

use liblzma::stream::{Action, Filters, LzmaOptions, Status, Stream};

use super::error::DeltaError;

pub struct XzBlock<'a> {
    /// The LZMA2 data, without the block's header or check.
    pub compressed: &'a [u8],
    pub text: Vec<u8>,
}

pub enum XzLayout {
    /// The LZMA2 data is at `start..end`. The block ends at `next`, after its padding and check.
    Block {
        start: usize,
        end: usize,
        next: usize,
        text_len: usize,
    },
    Incomplete,
    /// The index that follows the last block, or a block of a kind that is not handled.
    Other,
}

/// Measures the block that `input` starts with, without decoding it (xz file format §3).
pub fn layout(input: &[u8], check_len: usize) -> XzLayout {
    let measure = || {
        let start = 4 * (usize::from(*input.first()?) + 1);
        let has_one_filter = input.get(1)? & 3 == 0;
        if start == 4 || !has_one_filter {
            return Some(XzLayout::Other);
        }
        let (mut end, mut text_len) = (start, 0);
        let size_at =
            |at: usize| Some(usize::from(u16::from_be_bytes(*input.get(at..)?.first_chunk()?)) + 1);
        loop {
            let (header_len, data_len, chunk_text_len) = match *input.get(end)? {
                0 => break,
                1 | 2 => (3, size_at(end + 1)?, size_at(end + 1)?),
                control @ 0x80.. => {
                    let text_len = (usize::from(control & 0x1f) << 16) + size_at(end + 1)?;
                    (
                        5 + usize::from(control >= 0xc0),
                        size_at(end + 3)?,
                        text_len,
                    )
                }
                _ => return Some(XzLayout::Other),
            };
            (end, text_len) = (end + header_len + data_len, text_len + chunk_text_len);
        }
        let next = (end + 1).next_multiple_of(4) + check_len;
        (next <= input.len()).then_some(XzLayout::Block {
            start,
            end: end + 1,
            next,
            text_len,
        })
    };
    measure().unwrap_or(XzLayout::Incomplete)
}

impl<'a> XzBlock<'a> {
    /// `None` if the data is invalid, or reaches further back than the presets here do.
    pub fn decode(compressed: &'a [u8], text_len: usize) -> Option<Self> {
        let mut text = Vec::with_capacity(text_len + 1);
        let mut decoder = Stream::new_raw_decoder(&filters(PRESETS[0])?).ok()?;
        let status = decoder.process_vec(compressed, &mut text, Action::Finish);
        matches!(status, Ok(Status::StreamEnd)).then_some(Self { compressed, text })
    }

    /// The preset that gives the start of the block again. Trying it on all the text would double
    /// the time; in the rare case that the rest differs, the receiver asks for the plain bytes.
    pub fn preset(&self) -> Option<u8> {
        let start = &self.compressed[..self.compressed.len().min(SAMPLE_LEN)];
        (PRESETS.into_iter())
            .find(|&it| compress(&self.text, it, start.len()).as_deref() == Some(start))
    }
}

pub fn rebuild(text: &[u8], preset: u8) -> Result<Vec<u8>, DeltaError> {
    let compressed = PRESETS
        .contains(&preset)
        .then(|| compress(text, preset, MAX_XZ_BLOCK_LEN));
    (compressed.flatten()).ok_or(DeltaError::Malformed("an xz block has an unknown preset"))
}

/// Stops after `limit` bytes.
fn compress(text: &[u8], preset: u8, limit: usize) -> Option<Vec<u8>> {
    let mut encoder = Stream::new_raw_encoder(&filters(preset)?).ok()?;
    let mut compressed = Vec::with_capacity(limit);
    (encoder.process_vec(text, &mut compressed, Action::Finish)).ok()?;
    compressed.truncate(limit);
    Some(compressed)
}

fn filters(preset: u8) -> Option<Filters> {
    let extreme = u32::from(preset & EXTREME) << 24;
    let mut filters = Filters::new();
    filters.lzma2(&LzmaOptions::new_preset(extreme | u32::from(preset & !EXTREME)).ok()?);
    Some(filters)
}

/// The length of the check that ends each block, from the flags in a stream's header.
pub fn check_len(flags: u8) -> usize {
    match flags & 0xf {
        0 => 0,
        kind => 4 << ((kind - 1) / 3),
    }
}

pub const MAX_XZ_BLOCK_LEN: usize = 8 << 20;
/// The size of the blocks that xz and dpkg make at their default preset.
pub const MAX_XZ_TEXT_LEN: usize = 24 << 20;
/// The default first. Those above 6 need too much memory.
const PRESETS: [u8; 5] = [6, 6 | EXTREME, 2, 1, 3];
const EXTREME: u8 = 0x80;
const SAMPLE_LEN: usize = 128 * 1024;
