//! A stretch of a body with its compression undone: the unit that is encoded and sent.

use super::deflate::Inflated;
use super::xz::XzBlock;
use super::zst::ZstdFrame;

#[derive(Default)]
pub struct Segment<'a> {
    pub parts: Vec<SegmentPart<'a>>,
    /// How many bytes of the body it stands for.
    pub length: usize,
    pub unpacked_len: usize,
}

pub enum SegmentPart<'a> {
    Raw(&'a [u8]),
    /// Blocks rarely end on a byte boundary. Their last, incomplete byte belongs to the next part.
    Deflate {
        /// The bits of the first byte that precede the blocks, below a 1 that marks their end.
        lead: u8,
        blocks: Inflated,
    },
    Xz(XzBlock<'a>),
    Zstd(ZstdFrame<'a>),
}

impl<'a> Segment<'a> {
    pub fn has_text(&self) -> bool {
        self.parts.iter().any(|part| part.text().is_some())
    }

    pub fn add_raw(&mut self, bytes: &'a [u8]) {
        if !bytes.is_empty() {
            self.add(SegmentPart::Raw(bytes), bytes.len());
        }
    }

    /// `part` stands for `length` bytes of the body.
    pub fn add(&mut self, part: SegmentPart<'a>, length: usize) {
        let text_len = part.text().map_or(0, <[u8]>::len);
        self.unpacked_len += size_of_val(&part) + part.tokens().len().max(text_len);
        self.length += length;
        self.parts.push(part);
    }
}

impl SegmentPart<'_> {
    /// Deflate's tokens, or else the bytes as they are.
    pub fn tokens(&self) -> &[u8] {
        match self {
            Self::Raw(bytes) => bytes,
            Self::Deflate { blocks, .. } => &blocks.tokens,
            Self::Xz(block) => block.compressed,
            Self::Zstd(frame) => frame.compressed,
        }
    }

    pub fn text(&self) -> Option<&[u8]> {
        match self {
            Self::Raw(_) => None,
            Self::Deflate { blocks, .. } => Some(&blocks.text[blocks.window_len..]),
            Self::Xz(block) => Some(&block.text),
            Self::Zstd(frame) => Some(&frame.text),
        }
    }
}
