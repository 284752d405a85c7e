//! Finds the gzip, zip, xz and zstd headers in a run of bytes.

use super::xz;
use super::zst::ZSTD_MAGIC;

pub enum HeaderSearch {
    /// Compressed data starts here, just after a header.
    Found(usize, StreamFormat),
    /// There is none before this position. What follows it may become one, with more input.
    NoneBefore(usize),
}

pub enum StreamFormat {
    Deflate,
    Xz { check_len: usize },
    Zstd,
}

pub fn find_header(input: &[u8], is_last: bool) -> HeaderSearch {
    let firsts = [GZIP_MAGIC[0], ZIP_MAGIC[0], XZ_MAGIC[0], ZSTD_MAGIC[0]];
    for start in (0..input.len()).filter(|&at| firsts.contains(&input[at])) {
        let candidate = &input[start..input.len().min(start + MAX_HEADER_LEN)];
        match parse(candidate) {
            Some(Some((length, format))) if length <= candidate.len() => {
                return HeaderSearch::Found(start + length, format);
            }
            Some(None) => {}
            _ if !is_last && candidate.len() < MAX_HEADER_LEN => {
                return HeaderSearch::NoneBefore(start);
            }
            _ => {}
        }
    }
    HeaderSearch::NoneBefore(input.len())
}

/// The length of the header that `input` starts with, if any. The outer `None` means that `input`
/// is too short to tell.
fn parse(input: &[u8]) -> Option<Option<(usize, StreamFormat)>> {
    let number_at = |at: usize| {
        let bytes = input.get(at..)?.first_chunk()?;
        Some(usize::from(u16::from_le_bytes(*bytes)))
    };
    Some(match *input.first_chunk::<4>()? {
        // APPNOTE.TXT §4.3.7.
        ZIP_MAGIC if number_at(8)? == 8 => {
            Some((30 + number_at(26)? + number_at(28)?, StreamFormat::Deflate))
        }
        // RFC 1952 §2.3. The flags announce an extra field, a name, a comment and a checksum.
        [magic @ .., flags @ ..0x20] if magic == GZIP_MAGIC => {
            let mut length = 10;
            if flags & 4 != 0 {
                length += 2 + number_at(length)?;
            }
            for _ in 0..(flags & (8 | 16)).count_ones() {
                length += memchr::memchr(0, input.get(length..)?)? + 1;
            }
            Some((length + usize::from(flags & 2), StreamFormat::Deflate))
        }
        XZ_MAGIC => {
            let check_len = xz::check_len(*input.get(7)?);
            Some((12, StreamFormat::Xz { check_len }))
        }
        ZSTD_MAGIC => Some((ZSTD_MAGIC.len(), StreamFormat::Zstd)),
        _ => None,
    })
}

const MAX_HEADER_LEN: usize = 4096;
const GZIP_MAGIC: [u8; 3] = [0x1f, 0x8b, 8];
const ZIP_MAGIC: [u8; 4] = *b"PK\x03\x04";
const XZ_MAGIC: [u8; 4] = *b"\xfd7zX";
