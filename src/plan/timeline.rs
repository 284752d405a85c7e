//! Stores a log's requests in time order (an external merge sort), to be replayed many times.
//!
//! Invariant: only one run of requests is in memory; earlier runs are sorted and written to a
//! temporary file. So logs may be of any length and in any order, as rotated files are.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;
use std::fs::File;
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::FileExt;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TimelineEvent {
    /// Seconds since 1970.
    pub time: u32,
    pub object: u32,
    pub bytes: u64,
}

pub struct Timeline {
    run_length: usize,
    current_run: Vec<PackedEvent>,
    /// The completed sorted runs, one after another.
    file: Option<File>,
    runs: usize,
}

type PackedEvent = [u8; 16];

impl Timeline {
    pub fn new(run_length: usize) -> Self {
        Self {
            run_length,
            current_run: Vec::new(),
            file: None,
            runs: 0,
        }
    }

    pub fn push(&mut self, event: TimelineEvent) -> io::Result<()> {
        self.current_run.push(event.pack());
        if self.current_run.len() == self.run_length {
            self.sort();
            let file = match &mut self.file {
                Some(file) => file,
                none => none.insert(tempfile::tempfile()?),
            };
            file.write_all(self.current_run.as_flattened())?;
            self.current_run.clear();
            self.runs += 1;
        }
        Ok(())
    }

    /// Call this after the last push.
    pub fn sort(&mut self) {
        self.current_run
            .sort_by_key(|packed| TimelineEvent::unpack(packed).time);
    }

    /// Passes the requests to `on_batch` in time order. Requests in the same second keep their
    /// order.
    pub fn replay(&self, mut on_batch: impl FnMut(&[TimelineEvent])) -> io::Result<()> {
        let run = |index: usize| SortedRunReader {
            unread: index * self.run_length..self.len().min((index + 1) * self.run_length),
            block: Vec::new().into_iter(),
        };
        let mut runs: Vec<SortedRunReader> = (0..=self.runs).map(run).collect();
        let mut heads = BinaryHeap::new();
        for (index, run) in runs.iter_mut().enumerate() {
            let first = run.next(self)?;
            heads.extend(
                first.map(|first| Reverse((TimelineEvent::unpack(&first).time, index, first))),
            );
        }
        let mut batch = Vec::new();
        while let Some(mut head) = heads.peek_mut() {
            let Reverse((_, index, packed)) = *head;
            batch.push(TimelineEvent::unpack(&packed));
            if batch.len() == BATCH_SIZE {
                on_batch(&batch);
                batch.clear();
            }
            match runs[index].next(self)? {
                Some(next) => *head = Reverse((TimelineEvent::unpack(&next).time, index, next)),
                None => drop(PeekMut::pop(head)),
            }
        }
        on_batch(&batch);
        Ok(())
    }

    fn len(&self) -> usize {
        self.runs * self.run_length + self.current_run.len()
    }

    /// Reads the events at `indices`, which must all be in one run.
    fn read(&self, indices: Range<usize>) -> io::Result<Vec<PackedEvent>> {
        let in_file = self.runs * self.run_length;
        match &self.file {
            Some(file) if indices.start < in_file => {
                let mut block = vec![PackedEvent::default(); indices.len()];
                let offset = indices.start * size_of::<PackedEvent>();
                file.read_exact_at(block.as_flattened_mut(), offset as u64)?;
                Ok(block)
            }
            _ => Ok(self.current_run[indices.start - in_file..indices.end - in_file].to_vec()),
        }
    }
}

struct SortedRunReader {
    unread: Range<usize>,
    block: std::vec::IntoIter<PackedEvent>,
}

impl SortedRunReader {
    fn next(&mut self, timeline: &Timeline) -> io::Result<Option<PackedEvent>> {
        if self.block.len() == 0 && !self.unread.is_empty() {
            let end = self.unread.end.min(self.unread.start + BATCH_SIZE);
            self.block = timeline.read(self.unread.start..end)?.into_iter();
            self.unread.start = end;
        }
        Ok(self.block.next())
    }
}

impl TimelineEvent {
    fn pack(self) -> PackedEvent {
        let Self {
            time,
            object,
            bytes,
        } = self;
        (u128::from(bytes) << 64 | u128::from(object) << 32 | u128::from(time)).to_ne_bytes()
    }

    fn unpack(packed: &PackedEvent) -> Self {
        let bits = u128::from_ne_bytes(*packed);
        Self {
            time: bits as u32,
            object: (bits >> 32) as u32,
            bytes: (bits >> 64) as u64,
        }
    }
}

const BATCH_SIZE: usize = 1024;

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    #[test]
    fn a_replay_is_a_stable_sort_wherever_the_runs_end() {
        let mut random = SmallRng::seed_from_u64(1);
        for (count, run_length) in [(0, 4), (3, 4), (8, 4), (100, 1), (5000, 1500)] {
            let event = |object| TimelineEvent {
                time: random.random_range(0..50),
                object,
                bytes: random.random(),
            };
            let mut events: Vec<TimelineEvent> = (0..count).map(event).collect();
            let mut timeline = Timeline::new(run_length);
            events
                .iter()
                .for_each(|&event| timeline.push(event).unwrap());
            timeline.sort();

            let mut replayed = Vec::new();
            timeline
                .replay(|batch| replayed.extend_from_slice(batch))
                .unwrap();
            events.sort_by_key(|event| event.time);
            assert_eq!(replayed, events);
        }
    }
}
