//! The latest bytes of one fetch, shared by all its readers.
//!
//! A slow reader delays nobody. What it has not read stays here while there is memory to spare,
//! and after that it must find those bytes elsewhere.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::budget::{BufferBudget, Pressure};

pub struct FillBuffer {
    /// Each with its position. Together they make up `range`.
    chunks: VecDeque<(u64, Bytes)>,
    range: Range<u64>,
    budget: Arc<BufferBudget>,
}

impl FillBuffer {
    pub fn new(start: u64, budget: Arc<BufferBudget>) -> Self {
        Self {
            chunks: VecDeque::new(),
            range: start..start,
            budget,
        }
    }

    pub fn range(&self) -> Range<u64> {
        self.range.clone()
    }

    pub fn push(&mut self, chunk: Bytes) {
        let length = chunk.len() as u64;
        match self.chunks.back_mut() {
            // Each chunk keeps its whole read buffer allocated, so tiny ones are merged.
            Some((_, last)) if last.len() + chunk.len() <= MAX_MERGED_LEN => {
                *last = [&last[..], &chunk[..]].concat().into();
            }
            _ => self.chunks.push_back((self.range.end, chunk)),
        }
        self.range.end += length;
        self.budget.take(length);
    }

    /// The bytes from `position` to the end of their chunk.
    pub fn read(&self, position: u64) -> Option<Bytes> {
        self.range.contains(&position).then(|| {
            let index = self.chunks.partition_point(|(at, _)| *at <= position) - 1;
            let (at, chunk) = &self.chunks[index];
            chunk.slice((position - at) as usize..)
        })
    }

    pub fn chunks_from(&self, mut position: u64) -> Vec<Bytes> {
        let next = || (self.read(position)).inspect(|chunk| position += chunk.len() as u64);
        std::iter::from_fn(next).collect()
    }

    /// Drops the oldest chunks that are not worth their memory, and nothing from `keep_from` on.
    /// `slowest` is the first position in the buffer that a reader still needs.
    pub fn trim(&mut self, slowest: Option<u64>, keep_from: u64) {
        while let Some(end) = self.first_chunk_end().filter(|&end| end <= keep_from) {
            let (size, pressure) = (self.range.end - self.range.start, self.budget.pressure());
            let is_worth_keeping = match slowest.is_some_and(|slowest| slowest < end) {
                true => size <= SLOW_READER_BYTES || pressure < Pressure::High,
                false => size <= LATE_JOINER_BYTES && pressure == Pressure::Low,
            };
            if is_worth_keeping {
                break;
            }
            self.drop_first_chunk(end);
        }
    }

    /// When memory is short, drops the chunks before `stored_to`. Readers find them in a tier.
    pub fn trim_stored(&mut self, stored_to: u64) {
        while self.budget.pressure() >= Pressure::High
            && let Some(end) = self.first_chunk_end().filter(|&end| end <= stored_to)
        {
            self.drop_first_chunk(end);
        }
    }

    fn first_chunk_end(&self) -> Option<u64> {
        let (at, chunk) = self.chunks.front()?;
        Some(at + chunk.len() as u64)
    }

    fn drop_first_chunk(&mut self, end: u64) {
        self.chunks.pop_front();
        self.budget.release(end - self.range.start);
        self.range.start = end;
    }
}

impl Drop for FillBuffer {
    fn drop(&mut self) {
        self.budget.release(self.range.end - self.range.start);
    }
}

/// Kept for slower readers even when the budget is spent.
const SLOW_READER_BYTES: u64 = 512 * 1024;
/// Kept, while memory is plentiful, for readers that have not come yet.
const LATE_JOINER_BYTES: u64 = 4 << 20;
const MAX_MERGED_LEN: usize = 4096;
