//! Encodes a body as a delta against a similar one, the base, and decodes it again. No I/O.
//!
//! Compression hides what two archives have in common, so it is undone first:
//!
//! 1. [`split`] cuts the body into segments, and decodes the gzip, zip, xz and zstd data in them.
//! 2. [`payload`] writes a segment in a form from which its exact bytes can be rebuilt.
//! 3. [`index`] finds the pages of the unpacked [`base`] that resemble the payload.
//! 4. zstd compresses the payload with those pages as its dictionary, into one [`frame`].
//! 5. The payload is signed with a [`key`].
//!
//! Invariants: the decoder returns only bytes that match the sender's running SHA-256. Memory is
//! bounded whatever the sizes of the body and the base, and however far they expand.

mod base;
mod budget;
mod compress;
mod decoder;
mod deflate;
mod encoder;
mod error;
mod frame;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod headers;
mod index;
mod job;
mod key;
mod packer;
mod payload;
#[cfg(any(test, fuzzing))]
mod samples;
mod segment;
mod split;
#[cfg(test)]
mod tests;
mod varint;
mod xz;
mod zst;

pub use self::base::BaseSource;
pub use self::decoder::DeltaDecoder;
pub use self::encoder::{DeltaEncoder, MAX_LEAD_LEN};
pub use self::error::DeltaError;
pub use self::frame::DeltaFrame;
pub use self::job::{FinishedJob, SegmentJob};
pub use self::key::PayloadKey;

/// Both ends must unpack a base to the same bytes. So any change to the frames, the payload, the
/// way a base is split, preflate's corrections, or the output of liblzma or libzstd needs a new
/// version.
pub const FORMAT_VERSION: u32 = 1;
