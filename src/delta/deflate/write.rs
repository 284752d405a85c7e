//! Encodes tokens as deflate blocks. The output is at most four times as long as the tokens.

use super::bits::{BitReader, BitWriter};
use super::codes::{BackReference, BlockCodes, END_OF_BLOCK, FIXED_CODES};
use super::{DYNAMIC, FIXED, MATCH_FLAG, MAX_LITERALS, STORED};
use crate::delta::error::DeltaError;
use crate::delta::varint::{self, take_array, take_exactly};

pub fn write_blocks(mut tokens: &[u8], output: &mut BitWriter) -> Result<(), DeltaError> {
    let tokens = &mut tokens;
    while let Some(&header) = tokens.split_off_first() {
        output.put((header & 7).into(), 3);
        match header >> 1 {
            STORED => write_stored(tokens, output)?,
            FIXED => write_items(&FIXED_CODES, tokens, output)?,
            DYNAMIC => write_items(&write_codes(tokens, output)?, tokens, output)?,
            _ => return Err(DeltaError::Malformed("a block has an unknown type")),
        }
    }
    Ok(())
}

fn write_stored(tokens: &mut &[u8], output: &mut BitWriter) -> Result<(), DeltaError> {
    let length = u16::from_le_bytes(take_array(tokens)?);
    output.pad();
    output.put(length, 16);
    output.put(!length, 16);
    output.put_bytes(take_exactly(tokens, length.into())?);
    Ok(())
}

fn write_codes(tokens: &mut &[u8], output: &mut BitWriter) -> Result<BlockCodes, DeltaError> {
    let bit_count = varint::take(tokens)?;
    let mut description = BitReader::new(take_exactly(tokens, bit_count.div_ceil(8))?, 0);
    output.copy(&mut description.clone(), bit_count);
    BlockCodes::read(&mut description).ok_or(DeltaError::Malformed("a block has invalid codes"))
}

fn write_items(
    codes: &BlockCodes,
    tokens: &mut &[u8],
    output: &mut BitWriter,
) -> Result<(), DeltaError> {
    loop {
        let written = match take_array(tokens)? {
            [0] => return codes.literals.write(END_OF_BLOCK, output).ok_or(NO_CODE),
            [count @ 1..=MAX_LITERALS] => (take_exactly(tokens, count.into())?.iter())
                .try_for_each(|&literal| codes.literals.write(literal.into(), output)),
            [high] => {
                let [low, length_less_3] = take_array(tokens)?;
                let reference = BackReference {
                    length_less_3,
                    distance_less_1: u16::from_be_bytes([high, low]) & !MATCH_FLAG,
                };
                codes.write_match(reference, output)
            }
        };
        written.ok_or(NO_CODE)?;
    }
}

const NO_CODE: DeltaError = DeltaError::Malformed("a token has no code in its block");
