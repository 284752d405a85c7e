//! Bodies to test and fuzz the codec with, and the loops that drive it.

use std::io::Write;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    BaseSource, DeltaDecoder, DeltaEncoder, DeltaError, DeltaFrame, PayloadKey, SegmentJob,
};

/// Lines that compress about as well as source code. Each version changes one line in `period`.
pub fn document(line_count: u64, version: u64, period: u64) -> Vec<u8> {
    let mut text = Vec::new();
    for line in 0..line_count {
        let seed = if line % period == 1 {
            line + (version << 32)
        } else {
            line
        };
        let [a, b, c, ..] = xxh3_64(&seed.to_le_bytes()).to_le_bytes();
        let padding = " ".repeat(usize::from(a % 8));
        text.extend(format!("{padding}let value_{a} = compute_{b}(input, {c});\n").bytes());
    }
    text
}

pub fn gzip(text: &[u8], level: u32) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(level));
    encoder.write_all(text).expect("it writes to memory");
    encoder.finish().expect("it writes to memory")
}

pub fn xz(text: &[u8], preset: u32) -> Vec<u8> {
    liblzma::encode_all(text, preset).expect("it writes to memory")
}

/// As the `zstd` command does if `is_threaded`, and else as a stream of unknown length.
pub fn zstd(text: &[u8], level: i32, is_threaded: bool) -> Vec<u8> {
    let compress = || {
        let mut encoder = zstd::Encoder::new(Vec::new(), level)?;
        encoder.multithread(is_threaded.into())?;
        encoder.include_checksum(is_threaded)?;
        encoder.set_pledged_src_size(is_threaded.then_some(text.len() as u64))?;
        encoder.write_all(text)?;
        encoder.finish()
    };
    compress().expect("it writes to memory")
}

/// A zip member: its local header, and its deflate stream.
pub fn zip_member(name: &str, text: &[u8]) -> Vec<u8> {
    let mut header = [0; 30];
    header[..4].copy_from_slice(b"PK\x03\x04");
    (header[8], header[26]) = (8, name.len() as u8);
    let start = [&header[..], name.as_bytes()].concat();
    let mut encoder = DeflateEncoder::new(start, Compression::default());
    encoder.write_all(text).expect("it writes to memory");
    encoder.finish().expect("it writes to memory")
}

pub fn key() -> PayloadKey {
    PayloadKey::new("the secret of a hierarchy")
}

pub fn source(base: &[u8]) -> Option<Arc<dyn BaseSource>> {
    Some(Arc::new(Bytes::copy_from_slice(base)))
}

/// Encodes a segment after each `step` bytes, as if the body were arriving slowly.
pub fn encode_in_steps(mut encoder: DeltaEncoder, body: &[u8], step: usize) -> Vec<u8> {
    let (mut delta, mut chunks) = (Vec::new(), body.chunks(step).peekable());
    while !encoder.is_drained() {
        encoder.push(chunks.next().unwrap_or_default());
        if chunks.peek().is_none() {
            encoder.end_input();
        }
        let job = encoder.next_job().map(SegmentJob::run);
        delta.extend(encoder.frames(job));
    }
    [delta, encoder.finish()].concat()
}

pub fn encode(base: &[u8], body: &[u8]) -> Vec<u8> {
    encode_in_steps(DeltaEncoder::new(source(base), 0, key()), body, usize::MAX)
}

/// Adds to `body` all that is decoded before the delta ends or fails.
pub fn decode_into(
    decoder: &mut DeltaDecoder,
    delta: &[u8],
    body: &mut Vec<u8>,
) -> Result<(), DeltaError> {
    let mut buffer = BytesMut::from(delta);
    while let Some(frame) = DeltaFrame::take(&mut buffer)? {
        body.extend_from_slice(&decoder.decode(frame)?);
    }
    Ok(())
}

/// `None` unless the delta is whole and valid.
pub fn decode(base: &[u8], delta: &[u8]) -> Option<Vec<u8>> {
    let (mut decoder, mut body) = (DeltaDecoder::new(source(base), key()), Vec::new());
    decode_into(&mut decoder, delta, &mut body).ok()?;
    decoder.is_complete().then_some(body)
}
