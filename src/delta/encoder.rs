//! Turns a body into frames as it arrives, one segment at a time.
//!
//! Invariant: encoding never fails. What cannot be made smaller is sent plain.

use std::sync::Arc;

use bytes::{Buf, Bytes, BytesMut};
use ring::digest::{Context, SHA256};

use super::base::BaseSource;
use super::frame::{self, DeltaFrame};
use super::packer::Packer;
use super::split::{MAX_BLOCK_LEN, Splitter};

pub struct DeltaEncoder {
    /// `None` if everything is to be sent plain.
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
    pub fn new(base: Option<Arc<dyn BaseSource>>, from: u64) -> Self {
        Self {
            packer: Some(Packer::new(base)),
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

    /// Up to `limit` bytes as plain frames, ahead of the segment that they are part of.
    pub fn send_ahead(&mut self, limit: usize) -> Vec<u8> {
        let bytes = &self.pending[..self.pending.len().min(limit)];
        let unsent = self.progress.skip_sent(self.splitter.offset, bytes);
        self.progress.plain_frames(unsent)
    }

    /// The frames for the next segment. If too little has arrived to make one, those bytes are sent
    /// plain, so that a slow origin does not keep the client waiting. Can take seconds.
    pub fn encode(&mut self) -> Vec<u8> {
        let start = self.splitter.offset;
        let wanted = self.splitter.wanted_input(MAX_SEGMENT_LEN);
        let input = &self.pending[..self.pending.len().min(wanted)];
        let Some(packer) = &mut self.packer else {
            let length = input.len();
            let frames = self.send_ahead(length);
            self.splitter.offset += length as u64;
            self.pending.advance(length);
            return frames;
        };
        let is_last = self.has_ended && input.len() == self.pending.len();
        let segment = self.splitter.split(input, is_last);
        let length = segment.length;
        if length == 0 {
            return self.send_ahead(wanted);
        }
        let unsent = self.progress.skip_sent(start, &input[..length]);
        let frames = match packer.pack(&segment, unsent.len()) {
            None => self.progress.plain_frames(unsent),
            Some(packed) => {
                let mut frames = Vec::new();
                let frame = DeltaFrame::Packed {
                    checksum: self.progress.record(unsent),
                    length: unsent.len(),
                    dictionary: packed.dictionary,
                    compressed: packed.compressed.into(),
                };
                frame.write(&mut frames);
                frames
            }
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

    fn record(&mut self, bytes: &[u8]) -> frame::Checksum {
        self.hasher.update(bytes);
        self.sent += bytes.len() as u64;
        self.hashed = self.sent;
        frame::checksum(&self.hasher)
    }
}

const MAX_SEGMENT_LEN: usize = 4 * MAX_BLOCK_LEN;
/// The receiver passes a frame on only when it has all of it.
const PLAIN_FRAME_LEN: usize = 64 * 1024;
