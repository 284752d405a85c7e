//! Writes a segment as bytes for zstd to compress, and rebuilds the original bytes from those.
//!
//! A payload is a list of parts. Each starts with its kind, and strings start with their length.
//!
//! | kind | fields |
//! |---|---|
//! | raw | bytes |
//! | tokens | lead, tokens |
//! | text | lead, whether final, window length, corrections, text |
//! | xz | preset, text |
//! | zstd | level, flags, text |

use super::deflate::predict::{self, Predicted};
use super::deflate::{BitWriter, write_blocks};
use super::error::DeltaError;
use super::segment::{Segment, SegmentPart};
use super::varint::{self, take_array, take_bytes};
use super::xz::{self, MAX_XZ_TEXT_LEN};
use super::zst::{self, ZstdSettings};

/// The form that takes little time, and works for any compressor. xz and zstd stay as they are.
pub fn as_tokens(segment: &Segment) -> Vec<u8> {
    let mut payload = Vec::new();
    segment
        .parts
        .iter()
        .for_each(|part| put_tokens(&mut payload, part));
    payload
}

/// Has text for the parts that are wanted so, if they can be rebuilt from it. `None` if none can.
pub fn as_text(segment: &Segment, is_wanted: impl Fn(&SegmentPart) -> bool) -> Option<Vec<u8>> {
    let (mut payload, mut has_text) = (Vec::new(), false);
    for part in &segment.parts {
        match is_wanted(part) && put_text(&mut payload, part).is_some() {
            true => has_text = true,
            false => put_tokens(&mut payload, part),
        }
    }
    has_text.then_some(payload)
}

fn put_tokens(payload: &mut Vec<u8>, part: &SegmentPart) {
    match part {
        SegmentPart::Deflate { lead, .. } => payload.extend([TOKENS, *lead]),
        SegmentPart::Raw(_) | SegmentPart::Xz(_) | SegmentPart::Zstd(_) => payload.push(RAW),
    }
    varint::put_bytes(payload, part.tokens());
}

fn put_text(payload: &mut Vec<u8>, part: &SegmentPart) -> Option<()> {
    match part {
        SegmentPart::Raw(_) => return None,
        SegmentPart::Deflate { lead, blocks } => {
            let corrections = predict::corrections(blocks)?;
            payload.extend([TEXT, *lead, blocks.is_final.into()]);
            varint::put(payload, blocks.window_len);
            varint::put_bytes(payload, &corrections);
            varint::put_bytes(payload, &blocks.text);
        }
        SegmentPart::Xz(block) => {
            payload.extend([XZ, block.preset()?]);
            varint::put_bytes(payload, &block.text);
        }
        SegmentPart::Zstd(frame) => {
            let ZstdSettings([level, flags]) = frame.settings()?;
            payload.extend([ZSTD, level, flags]);
            varint::put_bytes(payload, &frame.text);
        }
    }
    Some(())
}

pub fn rebuild(mut payload: &[u8]) -> Result<Vec<u8>, DeltaError> {
    let (input, mut output) = (&mut payload, Vec::new());
    while let Some(&kind) = input.split_off_first() {
        match kind {
            RAW => output.extend_from_slice(take_bytes(input)?),
            TOKENS => {
                let [lead] = take_array(input)?;
                output.extend(deflate(lead, take_bytes(input)?)?);
            }
            TEXT => {
                let [lead, is_final] = take_array(input)?;
                let predicted = Predicted {
                    is_final: is_final != 0,
                    window_len: varint::take(input)?,
                    corrections: take_bytes(input)?,
                    text: take_bytes(input)?,
                };
                output.extend(deflate(lead, &predicted.tokens()?)?);
            }
            XZ => {
                let [preset] = take_array(input)?;
                output.extend(xz::rebuild(take_bytes(input)?, preset)?);
            }
            ZSTD => {
                let settings = ZstdSettings(take_array(input)?);
                output.extend(zst::rebuild(take_bytes(input)?, settings)?);
            }
            _ => return Err(DeltaError::Malformed("a part is of an unknown kind")),
        }
        if output.len() > MAX_PAYLOAD_LEN {
            return Err(DeltaError::Malformed("a segment is too long"));
        }
    }
    Ok(output)
}

fn deflate(lead: u8, tokens: &[u8]) -> Result<Vec<u8>, DeltaError> {
    let count = (lead | 1).ilog2();
    let mut output = BitWriter::default();
    output.put(u16::from(lead) & ((1 << count) - 1), count);
    write_blocks(tokens, &mut output)?;
    Ok(output.into_whole_bytes())
}

/// Room for the largest segment.
pub const MAX_PAYLOAD_LEN: usize = MAX_XZ_TEXT_LEN + (2 << 20);
const RAW: u8 = 0;
const TOKENS: u8 = 1;
const TEXT: u8 = 2;
const XZ: u8 = 3;
const ZSTD: u8 = 4;
