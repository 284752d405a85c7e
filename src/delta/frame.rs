//! The frames that a delta is sent in. Each is a kind, a length, and the fields of that kind.
//!
//! Invariant: a frame is buffered only if it is no longer than `MAX_FRAME_LEN`.

use bytes::{Bytes, BytesMut};
use ring::digest::Context;

use super::base::{MAX_DICTIONARY_PAGES, PageRange};
use super::error::DeltaError;
use super::key::Signature;
use super::varint::{self, take_array};

#[derive(Debug, PartialEq)]
pub enum DeltaFrame {
    /// Shows that the sender is still at work.
    KeepAlive,
    Plain {
        checksum: Checksum,
        bytes: Bytes,
    },
    Packed {
        checksum: Checksum,
        /// How many bytes at the end of the segment are new. Any others have been sent already.
        length: usize,
        dictionary: Vec<PageRange>,
        signature: Signature,
        /// The segment's payload, as one zstd frame.
        compressed: Bytes,
    },
    End {
        sha256: [u8; 32],
    },
}

/// The start of the SHA-256 of the body, from its first byte to the last byte of a frame.
pub type Checksum = [u8; 8];

pub fn checksum(hasher: &Context) -> Checksum {
    let digest = hasher.clone().finish();
    *(digest.as_ref().first_chunk()).expect("SHA-256 has 32 bytes")
}

impl DeltaFrame {
    pub fn write(&self, output: &mut Vec<u8>) {
        let mut fields = Vec::new();
        let (kind, data): (u8, &[u8]) = match self {
            Self::KeepAlive => (KEEP_ALIVE, &[]),
            Self::Plain { checksum, bytes } => {
                fields.extend(checksum);
                (PLAIN, bytes)
            }
            Self::Packed {
                checksum,
                length,
                dictionary,
                signature,
                compressed,
            } => {
                fields.extend(checksum);
                varint::put(&mut fields, *length);
                varint::put(&mut fields, dictionary.len());
                for PageRange { segment, pages } in dictionary {
                    for number in [*segment, pages.start, pages.len()] {
                        varint::put(&mut fields, number);
                    }
                }
                fields.extend(signature);
                (PACKED, compressed)
            }
            Self::End { sha256 } => (END, sha256),
        };
        output.push(kind);
        varint::put(output, fields.len() + data.len());
        output.extend(fields);
        output.extend_from_slice(data);
    }

    /// Removes the first frame from `buffer`. `None` if it has not all arrived.
    pub fn take(buffer: &mut BytesMut) -> Result<Option<Self>, DeltaError> {
        let Some((&kind, mut rest)) = buffer.split_first() else {
            return Ok(None);
        };
        let length = match varint::take(&mut rest) {
            Err(_) if buffer.len() <= varint::MAX_LEN => return Ok(None),
            Ok(length @ ..=MAX_FRAME_LEN) => length,
            _ => return Err(DeltaError::Malformed("a frame is too long")),
        };
        if rest.len() < length {
            return Ok(None);
        }
        let start = buffer.len() - rest.len();
        let frame = buffer.split_to(start + length).freeze();
        Self::parse(kind, &frame.slice(start..)).map(Some)
    }

    fn parse(kind: u8, fields: &Bytes) -> Result<Self, DeltaError> {
        let input = &mut &fields[..];
        Ok(match kind {
            KEEP_ALIVE => Self::KeepAlive,
            PLAIN => Self::Plain {
                checksum: take_array(input)?,
                bytes: fields.slice_ref(input),
            },
            PACKED => Self::Packed {
                checksum: take_array(input)?,
                length: varint::take(input)?,
                dictionary: take_page_ranges(input)?,
                signature: take_array(input)?,
                compressed: fields.slice_ref(input),
            },
            END => Self::End {
                sha256: take_array(input)?,
            },
            _ => return Err(DeltaError::Malformed("a frame is of an unknown kind")),
        })
    }
}

fn take_page_ranges(input: &mut &[u8]) -> Result<Vec<PageRange>, DeltaError> {
    let count = varint::take(input)?;
    if count > MAX_DICTIONARY_PAGES {
        return Err(DeltaError::Malformed("a frame lists too many pages"));
    }
    let take_range = |_| {
        let (segment, start) = (varint::take(input)?, varint::take(input)?);
        let pages = start..start + varint::take(input)?;
        Ok(PageRange { segment, pages })
    };
    (0..count).map(take_range).collect()
}

const MAX_FRAME_LEN: usize = 9 << 20;
const KEEP_ALIVE: u8 = 0;
const PLAIN: u8 = 1;
const PACKED: u8 = 2;
const END: u8 = 3;
