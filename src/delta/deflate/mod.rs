//! Undoes deflate (RFC 1951), and redoes it bit for bit.
//!
//! A stream has two decoded forms. *Tokens* are its block headers, literals and matches without
//! their Huffman coding, and can be encoded again whichever compressor chose them. *Text* is the
//! inflated data. Two versions of a file have more text than tokens in common, but the tokens can
//! be recovered from the text only for compressors that [`predict`] can imitate.
//!
//! Tokens are kept as bytes, so that zstd can match them. Each block starts with a byte that holds
//! its three header bits, and continues by its type:
//!
//! | block | bytes |
//! |---|---|
//! | stored | the length (2 bytes, little-endian), then the data |
//! | fixed | items, then 0 |
//! | dynamic | the number of bits that describe its codes (varint), those bits, items, then 0 |
//!
//! An item is a count from 1 to 127 and that many literals, or a match: `0x8000 + distance - 1`
//! (2 bytes, big-endian) and `length - 3`.

mod bits;
mod codes;
mod huffman;
pub mod predict;
mod read;
mod write;

pub use self::bits::{BitReader, BitWriter};
pub use self::read::{Inflated, read_block};
pub use self::write::write_blocks;

/// How far back a match can reach.
pub const WINDOW_LEN: usize = 32 * 1024;

const STORED: u8 = 0;
const FIXED: u8 = 1;
const DYNAMIC: u8 = 2;
const MAX_LITERALS: u8 = 127;
const MATCH_FLAG: u16 = 0x8000;
