//! Fuzz targets for the three things that the codec parses: archives, frames and payloads.

use super::payload::{self, PayloadPart};
use super::samples::{decode, document, encode, gzip, xz, zip_member, zstd};
use super::segment::SegmentPart;
use super::split::Splitter;

/// Panics unless any bytes at all come back as they were.
pub fn archive(input: &[u8]) -> bool {
    let segment = Splitter::default().split(input, true);
    let rebuilt = payload::rebuild(&payload::as_tokens(&segment));
    assert_eq!(rebuilt.ok().as_deref(), Some(&input[..segment.length]));
    if let Some(text) =
        payload::as_text(&segment, |part| matches!(part, SegmentPart::Deflate { .. }))
    {
        assert_eq!(
            payload::rebuild(&text).ok().as_deref(),
            Some(&input[..segment.length])
        );
    }
    segment.has_text()
}

pub fn frames(input: &[u8]) -> bool {
    decode(&document(20, 1, 10), input).is_some()
}

/// The signature keeps damaged frames from reaching this parser, so it is fuzzed by itself. Text is
/// parsed but not rebuilt: preflate is known not to survive forged corrections.
pub fn payload(mut input: &[u8]) -> bool {
    while !input.is_empty() {
        match PayloadPart::take(&mut input) {
            Ok(PayloadPart::Text { .. }) => {}
            part => {
                if part.and_then(PayloadPart::rebuild).is_err() {
                    return false;
                }
            }
        }
    }
    true
}

pub fn sample_archive() -> Vec<u8> {
    let text = document(20, 1, 10);
    [
        gzip(&text, 6),
        gzip(b"stored", 0),
        zip_member("a", b"fixed"),
        xz(b"lzma", 1),
        zstd(b"zstd", 3, true),
    ]
    .concat()
}

pub fn sample_frames() -> Vec<u8> {
    encode(&document(20, 1, 10), &document(20, 2, 10))
}

pub fn sample_payload() -> Vec<u8> {
    let archive = sample_archive();
    let segment = Splitter::default().split(&archive, true);
    let text = payload::as_text(&segment, |_| true).expect("the sample has text");
    [payload::as_tokens(&segment), text].concat()
}
