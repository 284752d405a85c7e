//! Reads and writes bits in deflate's order: the least significant first.

/// Reads zeros past the end of its input, so that a caller need check only now and then.
#[derive(Clone)]
pub struct BitReader<'a> {
    input: &'a [u8],
    position: usize,
}

#[derive(Default)]
pub struct BitWriter {
    output: Vec<u8>,
    pending: u64,
    pending_len: u32,
}

impl<'a> BitReader<'a> {
    /// `position` counts bits.
    pub fn new(input: &'a [u8], position: usize) -> Self {
        Self { input, position }
    }

    pub fn position(&self) -> usize {
        self.position
    }

    pub fn is_past_end(&self) -> bool {
        self.position > self.input.len() * 8
    }

    /// At least the next 25 bits.
    #[inline]
    pub fn peek(&self) -> u32 {
        let rest = self.input.get(self.position / 8..).unwrap_or_default();
        let word = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 4];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        u32::from_le_bytes(word) >> (self.position % 8)
    }

    #[inline]
    pub fn skip(&mut self, count: u32) {
        self.position += count as usize;
    }

    /// `count` is at most 16.
    #[inline]
    pub fn take(&mut self, count: u32) -> u16 {
        let bits = self.peek() & ((1 << count) - 1);
        self.skip(count);
        bits as u16
    }

    /// The bits up to the next byte boundary.
    pub fn take_padding(&mut self) -> u16 {
        self.take((self.position.wrapping_neg() % 8) as u32)
    }

    /// The reader must be at a byte boundary.
    pub fn take_bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        let start = self.position / 8;
        self.position += count * 8;
        self.input.get(start..start + count)
    }
}

impl BitWriter {
    /// `bits` must fit in `count`, which is at most 16.
    #[inline]
    pub fn put(&mut self, bits: u16, count: u32) {
        self.pending |= u64::from(bits) << self.pending_len;
        self.pending_len += count;
        if self.pending_len >= 32 {
            self.output.extend((self.pending as u32).to_le_bytes());
            self.pending >>= 32;
            self.pending_len -= 32;
        }
    }

    pub fn copy(&mut self, from: &mut BitReader, count: usize) {
        for start in (0..count).step_by(16) {
            let step = (count - start).min(16) as u32;
            self.put(from.take(step), step);
        }
    }

    /// Fills the current byte with zeros.
    pub fn pad(&mut self) {
        self.put(0, self.pending_len.wrapping_neg() % 8);
    }

    /// The writer must be at a byte boundary.
    pub fn put_bytes(&mut self, bytes: &[u8]) {
        self.flush();
        self.output.extend_from_slice(bytes);
    }

    /// The bits of an incomplete last byte are left out.
    pub fn into_whole_bytes(mut self) -> Vec<u8> {
        self.flush();
        self.output
    }

    fn flush(&mut self) {
        while self.pending_len >= 8 {
            self.output.push(self.pending as u8);
            self.pending >>= 8;
            self.pending_len -= 8;
        }
    }
}
