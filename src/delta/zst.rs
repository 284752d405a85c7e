//! Undoes a zstd frame, such as those inside a conda package, and redoes it.
//!
//! A frame is redone by compressing its text again, which gives the same bytes only if a version of
//! libzstd close to ours made it at one of the usual levels. Level 19 runs at 2 MB a second.

use std::io::{self, Read, Write};

use zstd::stream::{Decoder, Encoder};

use super::error::DeltaError;

pub struct ZstdFrame<'a> {
    /// The frame, after its magic number.
    pub compressed: &'a [u8],
    pub text: Vec<u8>,
}

/// What libzstd has to be told to make a frame again: the level, and the flags below.
#[derive(Clone, Copy)]
pub struct ZstdSettings(pub [u8; 2]);

/// The length of the frame that `input` starts with, after its magic number (RFC 8878 §3.1.1).
/// `None` if it has not all arrived.
pub fn frame_len(input: &[u8]) -> Option<usize> {
    let descriptor = usize::from(*input.first()?);
    // A frame without a window size has a content size of at least one byte.
    let has_window = descriptor & 0x20 == 0;
    let size_len = [usize::from(!has_window), 2, 4, 8][descriptor >> 6];
    let mut end = 1 + usize::from(has_window) + [0, 1, 2, 4][descriptor & 3] + size_len;
    loop {
        let [low, middle, high] = *input.get(end..)?.first_chunk()?;
        let header = u32::from_le_bytes([low, middle, high, 0]) as usize;
        let is_run = header >> 1 & 3 == 1;
        end += 3 + if is_run { 1 } else { header >> 3 };
        if header & 1 == 1 {
            let checksum_len = descriptor & 4;
            return Some(end + checksum_len).filter(|&end| end <= input.len());
        }
    }
}

impl<'a> ZstdFrame<'a> {
    /// On failure, the error is the number of bytes that were decoded in vain.
    pub fn decode(compressed: &'a [u8], max_text_len: usize) -> Result<Self, usize> {
        let mut text = Vec::new();
        let read = Decoder::with_buffer(ZSTD_MAGIC.chain(compressed)).and_then(|mut decoder| {
            decoder.window_log_max(MAX_WINDOW_LOG)?;
            (decoder.take(max_text_len as u64 + 1)).read_to_end(&mut text)
        });
        match read {
            Ok(length) if length <= max_text_len => Ok(Self { compressed, text }),
            _ => Err(text.len()),
        }
    }

    /// The settings that give all of the frame again. Versions of libzstd can agree on its start
    /// and differ later, so a sample serves only to rule settings out.
    pub fn settings(&self) -> Option<ZstdSettings> {
        let descriptor = *self.compressed.first()?;
        let flags = (u8::from(descriptor & 4 != 0) * HAS_CHECKSUM)
            | (u8::from(descriptor & 0xe0 != 0) * HAS_SIZE);
        let gives_start = |&settings: &_| {
            compress(&self.text, settings, SAMPLE_LEN)
                .is_ok_and(|it| self.compressed.starts_with(&it))
        };
        let all = |level| [flags | IS_THREADED, flags].map(|flags| ZstdSettings([level, flags]));
        let gives_all = |&it: &_| rebuild(&self.text, it).is_ok_and(|it| it == self.compressed);
        let mut candidates = LEVELS.into_iter().flat_map(all);
        if self.text.len() <= SAMPLE_LEN {
            return candidates.find(gives_all);
        }
        // A level may start alike with and without threads.
        candidates.filter(gives_start).take(2).find(gives_all)
    }
}

pub fn rebuild(text: &[u8], settings: ZstdSettings) -> Result<Vec<u8>, DeltaError> {
    let ZstdSettings([level, _]) = settings;
    let compressed = (LEVELS.contains(&level)).then(|| compress(text, settings, text.len()).ok());
    (compressed.flatten()).ok_or(DeltaError::Malformed("a zstd frame has an unknown level"))
}

/// The frame, after its magic number, as far as the first `length` bytes of the text.
fn compress(text: &[u8], settings: ZstdSettings, length: usize) -> io::Result<Vec<u8>> {
    let ZstdSettings([level, flags]) = settings;
    let mut frame = Vec::new();
    let mut encoder = Encoder::new(&mut frame, level.into())?;
    encoder.include_checksum(flags & HAS_CHECKSUM != 0)?;
    encoder.set_pledged_src_size((flags & HAS_SIZE != 0).then_some(text.len() as u64))?;
    encoder.multithread((flags & IS_THREADED != 0).into())?;
    encoder.write_all(&text[..length])?;
    match length < text.len() {
        true => encoder.flush()?,
        false => encoder.do_finish()?,
    }
    drop(encoder);
    Ok(frame.get(ZSTD_MAGIC.len()..).unwrap_or_default().to_vec())
}

pub const ZSTD_MAGIC: [u8; 4] = [0x28, 0xb5, 0x2f, 0xfd];
/// The default first, and then the highest. Those above 19 need too much memory.
const LEVELS: [u8; 6] = [3, 19, 1, 9, 15, 16];
const HAS_CHECKSUM: u8 = 1;
const HAS_SIZE: u8 = 2;
/// With worker threads libzstd cuts its input differently, but alike for any number of them.
const IS_THREADED: u8 = 4;
const MAX_WINDOW_LOG: u32 = 25;
/// libzstd ends a block here with or without threads, so stopping here changes no earlier byte.
const SAMPLE_LEN: usize = 512 * 1024;
