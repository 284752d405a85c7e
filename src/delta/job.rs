//! The slow part of encoding one segment, apart from the encoder so that another thread can do it.

use super::packer::{PackedSegment, Packer};
use super::split::Splitter;

pub struct SegmentJob {
    pub(super) packer: Packer,
    pub(super) splitter: Splitter,
    /// The body from `splitter.offset` on.
    pub(super) input: Vec<u8>,
    pub(super) is_last: bool,
    /// How many bytes at the start of `input` the receiver has.
    pub(super) sent_len: usize,
}

pub struct FinishedJob {
    pub(super) packer: Packer,
    /// The state at the end of the segment.
    pub(super) splitter: Splitter,
    pub(super) unpacked_len: usize,
    pub(super) packed: Option<PackedSegment>,
}

impl SegmentJob {
    /// Can take seconds.
    pub fn run(mut self) -> FinishedJob {
        let segment = self.splitter.split(&self.input, self.is_last);
        let unsent_len = segment.length.saturating_sub(self.sent_len);
        FinishedJob {
            packed: (segment.length > 0)
                .then(|| self.packer.pack(&segment, unsent_len))
                .flatten(),
            unpacked_len: segment.unpacked_len,
            packer: self.packer,
            splitter: self.splitter,
        }
    }
}
