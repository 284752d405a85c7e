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

/// The payload must be one that [`as_text`] or [`as_tokens`] wrote: see [`super::key`].
pub fn rebuild(mut payload: &[u8]) -> Result<Vec<u8>, DeltaError> {
    let mut output = Vec::new();
    while !payload.is_empty() {
        output.extend_from_slice(&PayloadPart::take(&mut payload)?.rebuild()?);
        if output.len() > MAX_PAYLOAD_LEN {
            return Err(DeltaError::Malformed("a segment is too long"));
        }
    }
    Ok(output)
}

pub enum PayloadPart<'a> {
    Raw(&'a [u8]),
    Tokens { lead: u8, tokens: &'a [u8] },
    Text { lead: u8, predicted: Predicted<'a> },
    Xz { preset: u8, text: &'a [u8] },
    Zstd(ZstdSettings, &'a [u8]),
}

impl<'a> PayloadPart<'a> {
    pub fn take(input: &mut &'a [u8]) -> Result<Self, DeltaError> {
        let take_byte = |input: &mut &[u8]| take_array(input).map(|[byte]| byte);
        Ok(match take_byte(input)? {
            RAW => Self::Raw(take_bytes(input)?),
            TOKENS => Self::Tokens {
                lead: take_byte(input)?,
                tokens: take_bytes(input)?,
            },
            TEXT => Self::Text {
                lead: take_byte(input)?,
                predicted: Predicted {
                    is_final: take_byte(input)? != 0,
                    window_len: varint::take(input)?,
                    corrections: take_bytes(input)?,
                    text: take_bytes(input)?,
                },
            },
            XZ => Self::Xz {
                preset: take_byte(input)?,
                text: take_bytes(input)?,
            },
            ZSTD => Self::Zstd(ZstdSettings(take_array(input)?), take_bytes(input)?),
            _ => return Err(DeltaError::Malformed("a part is of an unknown kind")),
        })
    }

    pub fn rebuild(self) -> Result<Vec<u8>, DeltaError> {
        match self {
            Self::Raw(bytes) => Ok(bytes.to_vec()),
            Self::Tokens { lead, tokens } => deflate(lead, tokens),
            Self::Text { lead, predicted } => deflate(lead, &predicted.tokens()?),
            Self::Xz { preset, text } => xz::rebuild(text, preset),
            Self::Zstd(settings, text) => zst::rebuild(text, settings),
        }
    }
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
