//! The format of a slice file.
//!
//! | bytes | what |
//! |---|---|
//! | 8 | `farthing` |
//! | 4 | the format's version, 1 |
//! | 8 for each 64 KiB of body | that piece's checksum |
//! | as the name says | the body |
//! | 8 | the description's checksum |
//! | the rest | the description, which is last so that it can be rewritten in place |
//!
//! Numbers are little-endian. Checksums are XXH3, seeded by where the bytes belong, so a file
//! under another's name is as bad as a rotten one.
//!
//! Invariant: nothing is returned that has not passed its checksum.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::file_name::{FileName, SliceId};

pub fn write(mut file: &File, name: &FileName, body: &[u8], metadata: &[u8]) -> io::Result<()> {
    let mut header = MAGIC.to_vec();
    for (index, piece) in (0..).zip(body.chunks(PIECE as usize)) {
        header.extend(checksum(name.slice, index, piece));
    }
    file.write_all(&header)?;
    file.write_all(body)?;
    file.write_all(&trailer(name.slice, metadata))
}

pub fn rewrite_metadata(file: &File, name: &FileName, metadata: &[u8]) -> io::Result<()> {
    let length = name.info.length.into();
    file.write_all_at(&trailer(name.slice, metadata), trailer_offset(length))?;
    file.set_len(size(length, metadata))
}

pub fn read_metadata(mut file: &File, name: &FileName) -> io::Result<Vec<u8>> {
    read_checksums(file, name)?;
    file.seek(SeekFrom::Start(trailer_offset(name.info.length.into())))?;
    let mut trailer = Vec::with_capacity(2048);
    file.take(MAX_METADATA_LEN).read_to_end(&mut trailer)?;
    match trailer.split_first_chunk() {
        Some((sum, text)) if *sum == checksum(name.slice, METADATA_INDEX, text) => {
            Ok(text.to_vec())
        }
        _ => Err(corrupt("its description fails its checksum")),
    }
}

/// The whole pieces that cover `wanted`, which counts from the slice's start; and where they begin.
pub fn read_body(
    mut file: &File,
    name: &FileName,
    wanted: Range<u64>,
) -> io::Result<(u64, Vec<u8>)> {
    let length = u64::from(name.info.length);
    let first = wanted.start / PIECE;
    let range = first * PIECE..wanted.end.next_multiple_of(PIECE).min(length);
    let checksums = read_checksums(file, name)?;
    file.seek(SeekFrom::Start(body_offset(length) + range.start))?;
    let mut body = Vec::with_capacity((range.end - range.start) as usize);
    // Unlike `read_exact`, this needs no buffer of zeros first.
    while body.len() < body.capacity() {
        if rustix::io::read(file, rustix::buffer::spare_capacity(&mut body))? == 0 {
            return Err(corrupt("it is cut short"));
        }
    }
    for (index, piece) in (first..).zip(body.chunks(PIECE as usize)) {
        if checksums.chunks(8).nth(index as usize) != Some(&checksum(name.slice, index, piece)) {
            return Err(corrupt("its body fails its checksum"));
        }
    }
    Ok((range.start, body))
}

/// The size of the file for a body of `length` bytes.
pub fn size(length: u64, metadata: &[u8]) -> u64 {
    trailer_offset(length) + 8 + metadata.len() as u64
}

fn read_checksums(file: &File, name: &FileName) -> io::Result<Vec<u8>> {
    let mut header = vec![0; body_offset(name.info.length.into()) as usize];
    file.read_exact_at(&mut header, 0)?;
    let checksums = header.strip_prefix(MAGIC);
    Ok(checksums
        .ok_or_else(|| corrupt("it is not a slice of version 1"))?
        .to_vec())
}

fn trailer(slice: SliceId, metadata: &[u8]) -> Vec<u8> {
    [&checksum(slice, METADATA_INDEX, metadata), metadata].concat()
}

fn checksum(slice: SliceId, index: u64, bytes: &[u8]) -> [u8; 8] {
    let position = [
        slice.version.key.0,
        slice.version.serial,
        slice.start,
        index,
    ];
    let seed = xxh3_64(position.map(u64::to_le_bytes).as_flattened());
    xxh3_64_with_seed(bytes, seed).to_le_bytes()
}

fn body_offset(length: u64) -> u64 {
    MAGIC.len() as u64 + 8 * length.div_ceil(PIECE)
}

fn trailer_offset(length: u64) -> u64 {
    body_offset(length) + length
}

pub fn corrupt(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// The least that can be read and checked.
pub const PIECE: u64 = 64 * 1024;
const MAGIC: &[u8] = b"farthing\x01\0\0\0";
/// In place of a piece's index.
const METADATA_INDEX: u64 = u64::MAX;
const MAX_METADATA_LEN: u64 = 16 << 20;
