//! LEB128 numbers, and byte strings that start with their length. Readers advance their slice.

use super::error::DeltaError;

pub fn put(output: &mut Vec<u8>, mut number: usize) {
    while number >= 0x80 {
        output.push(number as u8 | 0x80);
        number >>= 7;
    }
    output.push(number as u8);
}

pub fn put_bytes(output: &mut Vec<u8>, bytes: &[u8]) {
    put(output, bytes.len());
    output.extend_from_slice(bytes);
}

pub fn take(input: &mut &[u8]) -> Result<usize, DeltaError> {
    let mut number = 0;
    for position in 0..MAX_LEN {
        let [byte] = take_array(input)?;
        number |= usize::from(byte & 0x7f) << (7 * position);
        if byte < 0x80 {
            return Ok(number);
        }
    }
    Err(DeltaError::Malformed("a number is too large"))
}

pub fn take_bytes<'a>(input: &mut &'a [u8]) -> Result<&'a [u8], DeltaError> {
    let length = take(input)?;
    take_exactly(input, length)
}

pub fn take_exactly<'a>(input: &mut &'a [u8], length: usize) -> Result<&'a [u8], DeltaError> {
    input.split_off(..length).ok_or(TRUNCATED)
}

pub fn take_array<const N: usize>(input: &mut &[u8]) -> Result<[u8; N], DeltaError> {
    let (array, rest) = input.split_first_chunk().ok_or(TRUNCATED)?;
    *input = rest;
    Ok(*array)
}

/// 28 bits: every number counts something inside one segment.
pub const MAX_LEN: usize = 4;
const TRUNCATED: DeltaError = DeltaError::Malformed("a field is cut short");
