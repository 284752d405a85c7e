//! The format of a slice file.
//!
//! | bytes | what |
//! |---|---|
//! | 8 | `farthing` |
//! | 4 | the format's version, 1 |
//! | 8 for each 64 KiB of body | that piece's checksum |
//! | as the name says | the body |
//! | 8 | the metadata's checksum |
//! | the rest | the metadata, which is last so that it can be rewritten in place |
//!
//! Numbers are little-endian. Checksums are XXH3, seeded by where the bytes belong, so a file
//! under another slice's name counts as corrupt.
//!
//! Invariant: nothing is returned that has not passed its checksum.

use std::fs::File;
use std::io::{self, IoSliceMut, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{Buf, Bytes};
use rustix::io::{ReadWriteFlags, preadv2, retry_on_intr};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::file_name::{BLOCK, FileName, SliceId};
use super::read_buffer::ReadBuffer;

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

/// A slice's file, open for reading.
pub struct SliceFile {
    pub file: Arc<File>,
    pub name: FileName,
    /// With `NOWAIT`, a read fails or comes up short unless the bytes are in the page cache.
    pub flags: ReadWriteFlags,
}

impl SliceFile {
    pub fn read_metadata(&self) -> io::Result<Bytes> {
        self.checksums(self.read_at(0, self.body_offset())?)?;
        self.check_metadata(self.read_to_end(trailer_offset(self.length()))?)
    }

    /// The metadata and the whole body, with one read.
    pub fn read_all(&self) -> io::Result<(Bytes, Bytes)> {
        let contents = self.read_to_end(0)?;
        let (mut body, checksums) = (contents.clone(), self.checksums(contents)?);
        body.advance(self.body_offset() as usize);
        let trailer = body.split_off(body.len().min(self.length() as usize));
        self.check_body(&checksums, 0..self.length(), &body)?;
        Ok((self.check_metadata(trailer)?, body))
    }

    /// The whole pieces that cover `wanted`, which counts from the slice's start, and where they
    /// begin.
    pub fn read_body(&self, wanted: Range<u64>) -> io::Result<(u64, Bytes)> {
        let start = wanted.start / PIECE * PIECE;
        let end = wanted.end.next_multiple_of(PIECE).min(self.length());
        let offset = self.body_offset();
        let (checksums, body) = if start == 0 {
            let contents = self.read_at(0, offset + end)?;
            (
                self.checksums(contents.clone())?,
                contents.slice(offset as usize..),
            )
        } else {
            (
                self.checksums(self.read_at(0, offset)?)?,
                self.read_at(offset + start, end - start)?,
            )
        };
        self.check_body(&checksums, start..end, &body)?;
        Ok((start, body))
    }

    /// The body's checksums, from the start of the file.
    fn checksums(&self, start: Bytes) -> io::Result<Bytes> {
        let end = self.body_offset() as usize;
        match start.len() >= end && start.starts_with(MAGIC) {
            true => Ok(start.slice(MAGIC.len()..end)),
            false => Err(corrupt("it is not a slice of version 1")),
        }
    }

    fn check_body(&self, checksums: &[u8], range: Range<u64>, body: &[u8]) -> io::Result<()> {
        if body.len() as u64 != range.end - range.start {
            return Err(corrupt("it is truncated"));
        }
        for (index, piece) in (range.start / PIECE..).zip(body.chunks(PIECE as usize)) {
            if checksums.chunks(8).nth(index as usize)
                != Some(&checksum(self.name.slice, index, piece))
            {
                return Err(corrupt("its body fails its checksum"));
            }
        }
        Ok(())
    }

    fn check_metadata(&self, trailer: Bytes) -> io::Result<Bytes> {
        match trailer.split_first_chunk() {
            Some((sum, text)) if *sum == checksum(self.name.slice, METADATA_INDEX, text) => {
                Ok(trailer.slice(sum.len()..))
            }
            _ => Err(corrupt("its metadata fails its checksum")),
        }
    }

    /// The name gives the file's size, unless the file could not be renamed when it last grew.
    fn read_to_end(&self, offset: u64) -> io::Result<Bytes> {
        let most = trailer_offset(self.length()) + MAX_METADATA_LEN - offset;
        let size = u64::from(self.name.info.blocks) * BLOCK;
        let expected = most.min(size.saturating_sub(offset) + 1);
        match self.read_at(offset, expected)? {
            bytes if (bytes.len() as u64) < expected => Ok(bytes),
            _ => self.read_at(
                offset,
                most.min(self.file.metadata()?.len().saturating_sub(offset)),
            ),
        }
    }

    /// Up to `length` bytes. A regular file gives fewer only at its end, or with `NOWAIT`.
    fn read_at(&self, offset: u64, length: u64) -> io::Result<Bytes> {
        let mut buffer = ReadBuffer::new(length as usize);
        let slices = &mut [IoSliceMut::new(buffer.as_mut())];
        let count = retry_on_intr(|| preadv2(&self.file, slices, offset, self.flags))?;
        Ok(buffer.freeze().slice(..count))
    }

    fn length(&self) -> u64 {
        self.name.info.length.into()
    }

    fn body_offset(&self) -> u64 {
        body_offset(self.length())
    }
}

/// The size of the file for a body of `length` bytes.
pub fn size(length: u64, metadata: &[u8]) -> u64 {
    trailer_offset(length) + 8 + metadata.len() as u64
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
