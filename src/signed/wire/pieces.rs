//! Splits a body into pieces, each with a hash, so that any part can be verified by itself.
//!
//! Invariant: a piece is at most 16 MiB and a body has at most 65,536 of them, so a reader's
//! memory is bounded whatever a publisher signs.

use std::ops::Range;

use ring::digest::{Context, SHA256};

use super::Sha256Hash;

/// The signed description of how a body is split into pieces.
#[derive(Clone, Copy, Debug, Eq, Hash, PartialEq)]
pub struct PieceLayout {
    size: u64,
    length: u64,
    /// The hash of the concatenated piece hashes.
    root: Sha256Hash,
}

impl PieceLayout {
    /// The length of a piece, except in very large bodies. A body no longer than this is one
    /// piece, and needs no list.
    pub const DEFAULT_LENGTH: u64 = 1 << 20;
    pub const MAX_SIZE: u64 = MAX_LENGTH * MAX_COUNT;

    pub(super) fn new(size: u64, length: u64, root: Sha256Hash) -> Option<Self> {
        let bounded = (1..=MAX_LENGTH).contains(&length) && size.div_ceil(length) <= MAX_COUNT;
        bounded.then_some(Self { size, length, root })
    }

    /// Bytes in the whole body.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// Bytes in each piece but the last.
    pub fn length(&self) -> u64 {
        self.length
    }

    pub(super) fn root(&self) -> Sha256Hash {
        self.root
    }

    /// An empty body is one empty piece.
    pub fn count(&self) -> u64 {
        self.size.div_ceil(self.length).max(1)
    }

    /// Extends `bytes` to piece boundaries.
    pub fn align(&self, bytes: Range<u64>) -> Range<u64> {
        let end = bytes.end.min(self.size).next_multiple_of(self.length);
        bytes.start - bytes.start % self.length..end.min(self.size)
    }
}

/// The hash of every piece, known to match the signed root.
#[derive(Debug, PartialEq)]
pub struct PieceList {
    pieces: PieceLayout,
    hashes: Vec<Sha256Hash>,
}

impl PieceList {
    pub fn new(pieces: PieceLayout, hashes: Vec<Sha256Hash>) -> Option<Self> {
        let matches = hashes.len() as u64 == pieces.count() && root(&hashes) == pieces.root;
        matches.then_some(Self { pieces, hashes })
    }

    pub fn pieces(&self) -> &PieceLayout {
        &self.pieces
    }

    pub fn hashes(&self) -> &[Sha256Hash] {
        &self.hashes
    }

    /// Whether the concatenated `chunks` match the hash of the piece that starts at `offset`.
    pub fn verifies(&self, offset: u64, chunks: &[impl AsRef<[u8]>]) -> bool {
        let mut hash = Context::new(&SHA256);
        chunks.iter().for_each(|chunk| hash.update(chunk.as_ref()));
        let index = usize::try_from(offset / self.pieces.length).ok();
        index.and_then(|index| self.hashes.get(index)) == Some(&hash.finish().into())
    }
}

/// Every hash that a publisher gives for a body.
#[derive(Debug, PartialEq)]
pub struct BodyHashes {
    pub whole: Sha256Hash,
    pub list: PieceList,
}

impl BodyHashes {
    /// Uses a single piece if possible, so that a Metalink document never needs one of its own.
    pub fn of(body: &[u8]) -> Self {
        let mut hasher = BodyHasher::with_length(body.len() as u64);
        hasher.update(body);
        hasher.finish()
    }

    pub fn size(&self) -> u64 {
        self.list.pieces.size
    }
}

/// Hashes a body incrementally.
pub struct BodyHasher {
    whole: Context,
    piece: Context,
    hashes: Vec<Sha256Hash>,
    size: u64,
    length: u64,
}

impl BodyHasher {
    /// Pieces grow with the body, to keep its Metalink document small.
    pub fn for_size(size: u64) -> Self {
        Self::with_length(size.div_ceil(PREFERRED_MAX_COUNT))
    }

    fn with_length(min_length: u64) -> Self {
        let length = min_length.next_power_of_two();
        Self {
            whole: Context::new(&SHA256),
            piece: Context::new(&SHA256),
            hashes: Vec::new(),
            size: 0,
            length: length.clamp(PieceLayout::DEFAULT_LENGTH, MAX_LENGTH),
        }
    }

    pub fn update(&mut self, mut bytes: &[u8]) {
        self.whole.update(bytes);
        while !bytes.is_empty() {
            let room = self.length - self.size % self.length;
            let (part, rest) = bytes.split_at(bytes.len().min(room as usize));
            self.piece.update(part);
            self.size += part.len() as u64;
            if self.size.is_multiple_of(self.length) {
                let full = std::mem::replace(&mut self.piece, Context::new(&SHA256));
                self.hashes.push(full.finish().into());
            }
            bytes = rest;
        }
    }

    pub fn finish(self) -> BodyHashes {
        let (size, length, mut hashes) = (self.size, self.length, self.hashes);
        if size == 0 || !size.is_multiple_of(length) {
            hashes.push(self.piece.finish().into());
        }
        let root = root(&hashes);
        let pieces = PieceLayout { size, length, root };
        BodyHashes {
            whole: self.whole.finish().into(),
            list: PieceList { pieces, hashes },
        }
    }
}

fn root(hashes: &[Sha256Hash]) -> Sha256Hash {
    let mut context = Context::new(&SHA256);
    for hash in hashes {
        context.update(&hash.0);
    }
    context.finish().into()
}

const MAX_LENGTH: u64 = 16 << 20;
const MAX_COUNT: u64 = 65_536;
const PREFERRED_MAX_COUNT: u64 = 4_096;
