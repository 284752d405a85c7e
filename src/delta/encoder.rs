//! Turns a body into frames as it arrives, one segment at a time.
//!
//! Invariant: encoding never fails. What cannot be made smaller is sent plain.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use ring::digest::{Context, SHA256};

use super::base::BaseSource;
use super::frame::{self, DeltaFrame};
use super::job::{FinishedJob, SegmentJob};
use super::key::PayloadKey;
use super::packer::{PackedSegment, Packer};
use super::split::{MAX_BLOCK_LEN, Splitter};

pub struct DeltaEncoder {
    /// `None` if everything is to be sent plain, or while a job has it.
    packer: Option<Packer>,
    splitter: Splitter,
    /// The bytes from `splitter.offset` on.
    pending: BytesMut,
    has_ended: bool,
    progress: SendProgress,
}

struct SendProgress {
    /// The receiver has the bytes before this position.
    sent: u64,
    hashed: u64,
    hasher: Context,
}

impl DeltaEncoder {
    /// The receiver already has the bytes before `from`. They must be pushed all the same.
    pub fn new(base: Option<Arc<dyn BaseSource>>, from: u64, key: PayloadKey) -> Self {
        Self {
            packer: Some(Packer::new(base, key)),
            splitter: Splitter::default(),
            pending: BytesMut::new(),
            has_ended: false,
            progress: SendProgress {
                sent: from,
                hashed: 0,
                hasher: Context::new(&SHA256),
            },
        }
    }

    /// Sends the rest of the body plain, which takes little time or memory.
    pub fn stop_packing(&mut self) {
        self.packer = None;
    }

    pub fn push(&mut self, bytes: &[u8]) {
        self.pending.extend_from_slice(bytes);
    }

    pub fn end_input(&mut self) {
        self.has_ended = true;
    }

    /// Whether the next segment would gain from more input.
    pub fn wants_input(&self) -> bool {
        !self.has_ended && self.pending.len() < self.splitter.wanted_input(MAX_SEGMENT_LEN)
    }

    /// Whether all of the body has been encoded, and only [`Self::finish`] remains.
    pub fn is_drained(&self) -> bool {
        self.has_ended && self.pending.is_empty()
    }

    /// Up to `count` more bytes as plain frames, ahead of the segment that they are part of.
    pub fn send_ahead(&mut self, count: usize) -> Vec<u8> {
        let unsent = self.progress.skip_sent(self.splitter.offset, &self.pending);
        self.progress
            .plain_frames(&unsent[..unsent.len().min(count)])
    }

    /// The work on the next segment, whose result must be given to [`Self::frames`]. Meanwhile
    /// bytes can be sent ahead. `None` if the body is to be sent plain.
    pub fn next_job(&mut self) -> Option<SegmentJob> {
        let length = (self.pending.len()).min(self.splitter.wanted_input(MAX_SEGMENT_LEN));
        Some(SegmentJob {
            packer: self.packer.take()?,
            splitter: self.splitter.clone(),
            input: self.pending[..length].to_vec(),
            is_last: self.has_ended && length == self.pending.len(),
            sent_len: (self.progress.sent - self.splitter.offset).min(length as u64) as usize,
        })
    }

    /// The frames for the next segment. If too little has arrived to make one, those bytes are sent
    /// plain, so that a slow origin does not keep the client waiting.
    pub fn frames(&mut self, job: Option<FinishedJob>) -> Vec<u8> {
        let Some(job) = job else {
            let frames = self.send_ahead(usize::MAX);
            self.splitter.offset += self.pending.len() as u64;
            self.pending.clear();
            return frames;
        };
        let start = self.splitter.offset;
        (self.packer, self.splitter) = (Some(job.packer), job.splitter);
        let length = (self.splitter.offset - start) as usize;
        if length == 0 {
            return self.send_ahead(usize::MAX);
        }
        let unsent = self.progress.skip_sent(start, &self.pending[..length]);
        let frames = match job.packed {
            Some(packed) if packed.size() < unsent.len() => {
                // Later on, the receiver has the end of the previous segment.
                let lead_len = match start < MAX_LEAD_LEN as u64 {
                    true => lead_len(packed.size(), job.unpacked_len).min(unsent.len()),
                    false => 0,
                };
                let (lead, rest) = unsent.split_at(lead_len);
                let mut frames = self.progress.plain_frames(lead);
                self.progress.packed_frame(rest, packed).write(&mut frames);
                frames
            }
            _ => self.progress.plain_frames(unsent),
        };
        self.pending.advance(length);
        frames
    }

    /// The last frame.
    pub fn finish(self) -> Vec<u8> {
        let (digest, mut frame) = (self.progress.hasher.finish(), Vec::new());
        let sha256 = digest.as_ref().try_into().expect("SHA-256 has 32 bytes");
        DeltaFrame::End { sha256 }.write(&mut frame);
        frame
    }
}

/// How many bytes to send plain before a packed frame, for the receiver to give its client one by
/// one while the frame crosses the link and is unpacked.
fn lead_len(packed_len: usize, unpacked_len: usize) -> usize {
    (packed_len / 1024 + unpacked_len / (64 * 1024)).clamp(MIN_LEAD_LEN, MAX_LEAD_LEN)
}

impl SendProgress {
    /// The part of `bytes`, which begin at `start`, that the receiver lacks.
    fn skip_sent<'a>(&mut self, start: u64, bytes: &'a [u8]) -> &'a [u8] {
        let index = |position: u64| (position - start).min(bytes.len() as u64) as usize;
        let unhashed = &bytes[index(self.hashed)..index(self.sent)];
        self.hasher.update(unhashed);
        self.hashed += unhashed.len() as u64;
        &bytes[index(self.sent)..]
    }

    fn plain_frames(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut frames = Vec::new();
        for chunk in bytes.chunks(PLAIN_FRAME_LEN) {
            let (checksum, bytes) = (self.record(chunk), Bytes::copy_from_slice(chunk));
            DeltaFrame::Plain { checksum, bytes }.write(&mut frames);
        }
        frames
    }

    fn packed_frame(&mut self, bytes: &[u8], packed: PackedSegment) -> DeltaFrame {
        DeltaFrame::Packed {
            checksum: self.record(bytes),
            length: bytes.len(),
            dictionary: packed.dictionary,
            signature: packed.signature,
            compressed: packed.compressed.into(),
        }
    }

    fn record(&mut self, bytes: &[u8]) -> frame::Checksum {
        self.hasher.update(bytes);
        self.sent += bytes.len() as u64;
        self.hashed = self.sent;
        frame::checksum(&self.hasher)
    }
}

const MIN_LEAD_LEN: usize = 32;
/// At a byte every 3 s, this lasts for a segment of 8 MiB at 44 kbit/s.
pub const MAX_LEAD_LEN: usize = 512;
const MAX_SEGMENT_LEN: usize = 4 * MAX_BLOCK_LEN;
/// The receiver passes a frame on only when it has all of it.
const PLAIN_FRAME_LEN: usize = 64 * 1024;
