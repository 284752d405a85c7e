//! Decodes a deflate block into its tokens and its text.
//!
//! Invariant: a block is accepted only if `write_blocks` turns its tokens back into the same bits.

use super::bits::{BitReader, BitWriter};
use super::codes::{BackReference, BlockCodes, END_OF_BLOCK, FIXED_CODES};
use super::{DYNAMIC, FIXED, MATCH_FLAG, MAX_LITERALS, STORED};
use crate::delta::varint;

/// Consecutive blocks of one stream.
#[derive(Default)]
pub struct Inflated {
    pub tokens: Vec<u8>,
    /// Starts with the window: the earlier text that the first block may refer to.
    pub text: Vec<u8>,
    pub window_len: usize,
    /// Whether the stream ends with these blocks.
    pub is_final: bool,
}

/// Appends one block. On failure `output` is unchanged, and the error is the number of bytes that
/// were decoded in vain. If `input` is then past its end, more of it might have helped.
pub fn read_block(input: &mut BitReader, output: &mut Inflated) -> Result<(), usize> {
    let (tokens_len, text_len) = (output.tokens.len(), output.text.len());
    let header = input.take(3) as u8;
    output.tokens.push(header);
    let read = match header >> 1 {
        STORED => read_stored(input, output),
        FIXED => read_items(&FIXED_CODES, input, output),
        DYNAMIC => read_codes(input, output).and_then(|codes| read_items(&codes, input, output)),
        _ => None,
    };
    if read.is_none() || input.is_past_end() {
        let wasted = output.text.len() - text_len;
        output.tokens.truncate(tokens_len);
        output.text.truncate(text_len);
        return Err(wasted);
    }
    output.is_final = header & 1 == 1;
    Ok(())
}

fn read_stored(input: &mut BitReader, output: &mut Inflated) -> Option<()> {
    let (padding, length, complement) = (input.take_padding(), input.take(16), input.take(16));
    if padding != 0 || length != !complement {
        return None;
    }
    let data = input.take_bytes(length.into())?;
    output.tokens.extend(length.to_le_bytes());
    output.tokens.extend_from_slice(data);
    output.text.extend_from_slice(data);
    Some(())
}

fn read_codes(input: &mut BitReader, output: &mut Inflated) -> Option<BlockCodes> {
    let mut start = input.clone();
    let codes = BlockCodes::read(input)?;
    let bit_count = input.position() - start.position();
    let mut description = BitWriter::default();
    description.copy(&mut start, bit_count);
    description.pad();
    varint::put(&mut output.tokens, bit_count);
    output.tokens.extend(description.into_whole_bytes());
    Some(codes)
}

fn read_items(codes: &BlockCodes, input: &mut BitReader, output: &mut Inflated) -> Option<()> {
    let Inflated { tokens, text, .. } = output;
    let text_limit = text.len() + MAX_BLOCK_TEXT_LEN;
    // The literals that are in `text`, and not yet in `tokens`, start here.
    let mut literals_start = text.len();
    while !input.is_past_end() && text.len() < text_limit {
        let symbol = codes.literals.read(input)?;
        if let Ok(literal) = u8::try_from(symbol) {
            text.push(literal);
            continue;
        }
        for literals in text[literals_start..].chunks(MAX_LITERALS.into()) {
            tokens.push(literals.len() as u8);
            tokens.extend_from_slice(literals);
        }
        if symbol == END_OF_BLOCK {
            tokens.push(0);
            return Some(());
        }
        let reference = codes.read_match(symbol, input)?;
        let [high, low] = (MATCH_FLAG | reference.distance_less_1).to_be_bytes();
        tokens.extend([high, low, reference.length_less_3]);
        copy_match(reference, text)?;
        literals_start = text.len();
    }
    None
}

#[inline]
fn copy_match(reference: BackReference, text: &mut Vec<u8>) -> Option<()> {
    let start = (text.len()).checked_sub(usize::from(reference.distance_less_1) + 1)?;
    let end = text.len() + usize::from(reference.length_less_3) + 3;
    // A match may overlap the text that it produces.
    while text.len() < end {
        text.extend_from_within(start..text.len().min(start + end - text.len()));
    }
    Some(())
}

/// zlib's largest block has 32,767 matches of 258 bytes.
const MAX_BLOCK_TEXT_LEN: usize = 9 << 20;
