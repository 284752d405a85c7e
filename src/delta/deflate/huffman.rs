//! Canonical Huffman codes, built from the length of each symbol's code (RFC 1951 §3.2.2).

use super::bits::{BitReader, BitWriter};

pub struct Huffman {
    /// By symbol. The bits are in the order in which they are sent.
    codes: Vec<Code>,
    /// By the next `FAST_BITS` of input: the symbol whose code they start with.
    fast: Vec<Code>,
    /// The symbols whose codes are too long for `fast`, shortest first.
    slow: Vec<u16>,
}

/// A `length` of 0 means that there is none.
#[derive(Clone, Copy, Default)]
struct Code {
    value: u16,
    length: u8,
}

impl Huffman {
    /// Each length is at most 15. `None` if there are more codes than those lengths allow.
    pub fn new(lengths: &[u8]) -> Option<Self> {
        let mut counts = [0u32; 16];
        for &length in lengths.iter().filter(|&&length| length > 0) {
            counts[usize::from(length)] += 1;
        }
        let mut next = [0u32; 16];
        for length in 1..16 {
            next[length] = (next[length - 1] + counts[length - 1]) << 1;
            if next[length] + counts[length] > 1 << length {
                return None;
            }
        }
        let mut huffman = Self {
            codes: vec![Code::default(); lengths.len()],
            fast: vec![Code::default(); 1 << FAST_BITS],
            slow: Vec::new(),
        };
        for (symbol, &length) in (0..).zip(lengths).filter(|(_, length)| **length > 0) {
            let next = &mut next[usize::from(length)];
            huffman.assign(
                symbol,
                (*next as u16).reverse_bits() >> (16 - length),
                length,
            );
            *next += 1;
        }
        (huffman.slow).sort_by_key(|&symbol| lengths[usize::from(symbol)]);
        Some(huffman)
    }

    fn assign(&mut self, symbol: u16, bits: u16, length: u8) {
        let code = |value| Code { value, length };
        self.codes[usize::from(symbol)] = code(bits);
        if length > FAST_BITS {
            return self.slow.push(symbol);
        }
        for entry in self.fast[bits.into()..].iter_mut().step_by(1 << length) {
            *entry = code(symbol);
        }
    }

    /// `None` if the next bits are no symbol's code.
    #[inline]
    pub fn read(&self, input: &mut BitReader) -> Option<u16> {
        let bits = input.peek();
        let entry = self.fast[bits as usize % (1 << FAST_BITS)];
        if entry.length > 0 {
            input.skip(entry.length.into());
            return Some(entry.value);
        }
        let code_of = |symbol: u16| self.codes[usize::from(symbol)];
        let symbol = self.slow.iter().copied().find(|&symbol| {
            let Code { value, length } = code_of(symbol);
            bits & ((1 << length) - 1) == u32::from(value)
        });
        input.skip(symbol.map_or(15, |it| code_of(it).length.into()));
        symbol
    }

    /// `None` if the symbol has no code.
    #[inline]
    pub fn write(&self, symbol: u16, output: &mut BitWriter) -> Option<()> {
        let code = self.codes.get(usize::from(symbol))?;
        (code.length > 0).then(|| output.put(code.value, code.length.into()))
    }
}

const FAST_BITS: u8 = 11;
