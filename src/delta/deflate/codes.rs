//! The two Huffman codes of a block, and the symbols that stand for a match (RFC 1951 §3.2.5-7).

use std::sync::LazyLock;

use super::bits::{BitReader, BitWriter};
use super::huffman::Huffman;

pub struct BlockCodes {
    /// Literals, the end of the block, and the lengths of matches.
    pub literals: Huffman,
    distances: Huffman,
}

#[derive(Clone, Copy)]
pub struct BackReference {
    pub length_less_3: u8,
    pub distance_less_1: u16,
}

pub const END_OF_BLOCK: u16 = 256;

pub static FIXED_CODES: LazyLock<BlockCodes> = LazyLock::new(|| {
    let literals = [&[8; 144][..], &[9; 112], &[7; 24], &[8; 8]].concat();
    BlockCodes::new(&literals, &[5; 30]).expect("the RFC's lengths are valid")
});

impl BlockCodes {
    fn new(literals: &[u8], distances: &[u8]) -> Option<Self> {
        Some(Self {
            literals: Huffman::new(literals)?,
            distances: Huffman::new(distances)?,
        })
    }

    /// Reads the description at the start of a dynamic block.
    pub fn read(input: &mut BitReader) -> Option<Self> {
        let literals = usize::from(input.take(5)) + 257;
        let total = literals + usize::from(input.take(5)) + 1;
        let mut length_lengths = [0; 19];
        for &symbol in &LENGTH_ORDER[..usize::from(input.take(4)) + 4] {
            length_lengths[symbol] = input.take(3) as u8;
        }
        let length_code = Huffman::new(&length_lengths)?;
        let mut lengths = Vec::with_capacity(total);
        while lengths.len() < total {
            let (length, times) = match length_code.read(input)? {
                16 => (*lengths.last()?, 3 + input.take(2)),
                17 => (0, 3 + input.take(3)),
                18 => (0, 11 + input.take(7)),
                length => (length as u8, 1),
            };
            lengths.extend(std::iter::repeat_n(length, times.into()));
        }
        Self::new(&lengths[..literals], &lengths[literals..total])
    }

    /// Reads the rest of the match that starts with `symbol`.
    #[inline]
    pub fn read_match(&self, symbol: u16, input: &mut BitReader) -> Option<BackReference> {
        let length_less_3 = match symbol {
            LONGEST_MATCH => u8::MAX,
            // Symbol 284 could spell the longest match too, but `write_match` would not repeat it.
            FIRST_MATCH..LONGEST_MATCH => match read_number(symbol - FIRST_MATCH, 2, input) {
                255 => return None,
                length => length as u8,
            },
            _ => return None,
        };
        let symbol = self.distances.read(input).filter(|&symbol| symbol < 30)?;
        Some(BackReference {
            length_less_3,
            distance_less_1: read_number(symbol, 1, input),
        })
    }

    #[inline]
    pub fn write_match(&self, reference: BackReference, output: &mut BitWriter) -> Option<()> {
        let (symbol, extra, extra_len) = match reference.length_less_3 {
            u8::MAX => (LONGEST_MATCH - FIRST_MATCH, 0, 0),
            length => split_number(length.into(), 2),
        };
        self.literals.write(FIRST_MATCH + symbol, output)?;
        output.put(extra, extra_len);
        let (symbol, extra, extra_len) = split_number(reference.distance_less_1, 1);
        self.distances.write(symbol, output)?;
        output.put(extra, extra_len);
        Some(())
    }
}

/// The RFC's tables of lengths and distances are floating-point numbers: a symbol holds an exponent
/// and the top `precision` bits after the leading 1, and extra bits hold the rest.
#[inline]
fn read_number(symbol: u16, precision: u32, input: &mut BitReader) -> u16 {
    let extra_len = (symbol >> precision).saturating_sub(1);
    ((symbol - (extra_len << precision)) << extra_len) + input.take(extra_len.into())
}

/// The inverse of [`read_number`]: the symbol, the extra bits, and how many they are.
#[inline]
fn split_number(number: u16, precision: u32) -> (u16, u16, u32) {
    let extra_len = (number | 1).ilog2().saturating_sub(precision);
    let symbol = (number >> extra_len) + ((extra_len as u16) << precision);
    (symbol, number & ((1 << extra_len) - 1), extra_len)
}

const FIRST_MATCH: u16 = 257;
const LONGEST_MATCH: u16 = 285;
const LENGTH_ORDER: [usize; 19] = [
    16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15,
];
