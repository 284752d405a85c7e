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

use super::name::{Name, Place};

pub fn write(mut file: &File, name: &Name, body: &[u8], description: &[u8]) -> io::Result<()> {
    let mut header = MAGIC.to_vec();
    for (index, piece) in (0..).zip(body.chunks(PIECE as usize)) {
        header.extend(checksum(name.place, index, piece));
    }
    file.write_all(&header)?;
    file.write_all(body)?;
    file.write_all(&trailer(name.place, description))
}

pub fn rewrite_description(file: &File, name: &Name, description: &[u8]) -> io::Result<()> {
    let length = name.label.length.into();
    file.write_all_at(&trailer(name.place, description), trailer_offset(length))?;
    file.set_len(size(length, description))
}

pub fn read_description(mut file: &File, name: &Name) -> io::Result<Vec<u8>> {
    read_checksums(file, name)?;
    file.seek(SeekFrom::Start(trailer_offset(name.label.length.into())))?;
    let mut trailer = Vec::with_capacity(2048);
    file.take(LONGEST_DESCRIPTION).read_to_end(&mut trailer)?;
    match trailer.split_first_chunk() {
        Some((sum, text)) if *sum == checksum(name.place, DESCRIPTION, text) => Ok(text.to_vec()),
        _ => Err(damaged("its description fails its checksum")),
    }
}

/// The whole pieces that cover `wanted`, which counts from the slice's start; and where they begin.
pub fn read_body(mut file: &File, name: &Name, wanted: Range<u64>) -> io::Result<(u64, Vec<u8>)> {
    let length = u64::from(name.label.length);
    let first = wanted.start / PIECE;
    let range = first * PIECE..wanted.end.next_multiple_of(PIECE).min(length);
    let checksums = read_checksums(file, name)?;
    file.seek(SeekFrom::Start(body_offset(length) + range.start))?;
    let mut body = Vec::with_capacity((range.end - range.start) as usize);
    // Unlike `read_exact`, this needs no buffer of zeros first.
    while body.len() < body.capacity() {
        if rustix::io::read(file, rustix::buffer::spare_capacity(&mut body))? == 0 {
            return Err(damaged("it is cut short"));
        }
    }
    for (index, piece) in (first..).zip(body.chunks(PIECE as usize)) {
        if checksums.chunks(8).nth(index as usize) != Some(&checksum(name.place, index, piece)) {
            return Err(damaged("its body fails its checksum"));
        }
    }
    Ok((range.start, body))
}

/// The size of the file for a body of `length` bytes.
pub fn size(length: u64, description: &[u8]) -> u64 {
    trailer_offset(length) + 8 + description.len() as u64
}

fn read_checksums(file: &File, name: &Name) -> io::Result<Vec<u8>> {
    let mut header = vec![0; body_offset(name.label.length.into()) as usize];
    file.read_exact_at(&mut header, 0)?;
    let checksums = header.strip_prefix(MAGIC);
    Ok(checksums
        .ok_or_else(|| damaged("it is not a slice of version 1"))?
        .to_vec())
}

fn trailer(place: Place, description: &[u8]) -> Vec<u8> {
    [&checksum(place, DESCRIPTION, description), description].concat()
}

fn checksum(place: Place, index: u64, bytes: &[u8]) -> [u8; 8] {
    let position = [
        place.version.key.0,
        place.version.serial,
        place.start,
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

pub fn damaged(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}

/// The least that can be read and checked.
pub const PIECE: u64 = 64 * 1024;
const MAGIC: &[u8] = b"farthing\x01\0\0\0";
/// In place of a piece's index.
const DESCRIPTION: u64 = u64::MAX;
const LONGEST_DESCRIPTION: u64 = 16 << 20;
