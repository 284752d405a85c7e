//! Recovers tokens from text. preflate imitates the compressor, and records as *corrections* the
//! places where it guesses wrong.
//!
//! preflate takes whole streams. So blocks from the middle of one are given a stored block in front
//! that holds their window, and an empty final block behind. No state passes between segments.

use std::panic::catch_unwind;

use preflate_rs::{PreflateConfig, preflate_whole_deflate_stream, recreate_whole_deflate_stream};

use super::bits::{BitReader, BitWriter};
use super::read::{Inflated, read_block};
use super::write::write_blocks;
use super::{FIXED, STORED};
use crate::delta::error::DeltaError;

/// All that is needed to recover the tokens of an [`Inflated`].
pub struct Predicted<'a> {
    pub text: &'a [u8],
    pub window_len: usize,
    pub is_final: bool,
    pub corrections: &'a [u8],
}

/// `None` if preflate cannot imitate the compressor of these blocks, or might take too long.
pub fn corrections(blocks: &Inflated) -> Option<Vec<u8>> {
    if blocks.tokens.len() > MAX_TOKENS_LEN {
        return None;
    }
    let mut stream = BitWriter::default();
    write_blocks(
        &window_block(&blocks.text[..blocks.window_len]),
        &mut stream,
    )
    .ok()?;
    write_blocks(&blocks.tokens, &mut stream).ok()?;
    write_blocks(final_block(blocks.is_final), &mut stream).ok()?;
    stream.pad();
    let stream = stream.into_whole_bytes();
    // preflate asserts things that unusual streams make false.
    let analysed = catch_unwind(|| preflate_whole_deflate_stream(&stream, &CONFIG));
    let (analysis, _) = analysed.ok()?.ok()?;
    (analysis.compressed_size == stream.len()).then_some(analysis.corrections)
}

impl Predicted<'_> {
    pub fn tokens(&self) -> Result<Vec<u8>, DeltaError> {
        let invalid = || DeltaError::Malformed("the corrections do not fit the text");
        let window = self.text.get(..self.window_len).ok_or_else(invalid)?;
        let recreated = catch_unwind(|| recreate_whole_deflate_stream(self.text, self.corrections));
        let stream = recreated.ok().and_then(Result::ok).ok_or_else(invalid)?;
        let (mut input, mut blocks) = (BitReader::new(&stream, 0), Inflated::default());
        while !blocks.is_final && blocks.text.len() <= self.text.len() {
            read_block(&mut input, &mut blocks).map_err(|_| invalid())?;
        }
        let tokens = (blocks.tokens.strip_prefix(&window_block(window)[..]))
            .and_then(|tokens| tokens.strip_suffix(final_block(self.is_final)));
        Ok(tokens.ok_or_else(invalid)?.to_vec())
    }
}

fn window_block(window: &[u8]) -> Vec<u8> {
    match window.len() as u16 {
        0 => Vec::new(),
        length => [&[STORED << 1][..], &length.to_le_bytes(), window].concat(),
    }
}

fn final_block(has_one: bool) -> &'static [u8] {
    if has_one { &[] } else { &[FIXED << 1 | 1, 0] }
}

/// preflate may compare thousands of earlier places for each token.
const MAX_TOKENS_LEN: usize = 512 * 1024;
const CONFIG: PreflateConfig = PreflateConfig {
    // As far as zlib searches at level 9.
    max_chain_length: 4096,
    plain_text_limit: 32 << 20,
    verify_compression: true,
};
