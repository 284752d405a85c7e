//! A run of a body's bytes, on the heap or in the memory tier's file.

use std::ops::Range;

use bytes::Bytes;

use super::memory::body_file::FileRange;

#[derive(Clone)]
pub enum Chunk {
    Bytes(Bytes),
    File(FileRange),
}

impl Chunk {
    pub fn len(&self) -> usize {
        match self {
            Self::Bytes(bytes) => bytes.len(),
            Self::File(range) => range.len(),
        }
    }

    /// The part of `part` that it has.
    pub fn slice(&self, part: Range<usize>) -> Self {
        match self {
            Self::Bytes(bytes) => {
                Self::Bytes(bytes.slice(part.start.min(bytes.len())..part.end.min(bytes.len())))
            }
            Self::File(range) => Self::File(range.slice(part)),
        }
    }
}
