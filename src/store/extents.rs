//! The bytes of one body that are in memory.
//!
//! Invariant: extents are in order and do not overlap. No slice crosses a multiple of [`SLICE`].

use std::ops::Range;

use bytes::Bytes;

use super::chunk::Chunk;
use super::memory::body_file::FileRange;
use crate::policy::ItemId;

/// The unit in which a large body is stored, admitted and evicted.
pub const SLICE: u64 = 1 << 20;

/// Where the slice that holds `position` ends.
pub fn slice_end(position: u64) -> u64 {
    (position | (SLICE - 1)).saturating_add(1)
}

#[derive(Default)]
pub struct Extents(Vec<Extent>);

/// A range of the body that the policy has admitted as one item.
pub struct Extent {
    pub item: ItemId,
    /// Distinguishes this extent from a later one at the same position.
    pub serial: u64,
    /// The range that it has room for. A fill may still be bringing the end of it.
    pub reserved: Range<u64>,
    stored_to: u64,
    slices: Vec<Chunk>,
}

impl Extents {
    /// The start of `wanted`, as far as one slice has it, and the item that it is in.
    pub fn read(&self, wanted: Range<u64>) -> Option<(Chunk, ItemId)> {
        let extent = self.containing(wanted.start)?;
        let slice_start = extent.reserved.start.max(wanted.start / SLICE * SLICE);
        let index = |position: u64| (position - slice_start).min(SLICE) as usize;
        let slice = &extent.slices[extent.slice_index(wanted.start)];
        Some((
            slice.slice(index(wanted.start)..index(wanted.end)),
            extent.item,
        ))
    }

    /// Replaces the slice at `start` with its copy in the file, if that slice is still `original`.
    pub fn replace(&mut self, start: u64, original: &Bytes, copy: FileRange) {
        let count = self.count_up_to(start);
        if let Some(extent) = self.0[..count].last_mut()
            && let index = extent.slice_index(start)
            && let Some(slice) = extent.slices.get_mut(index)
            && matches!(slice, Chunk::Bytes(bytes) if std::ptr::eq(&bytes[..], &original[..]))
        {
            *slice = Chunk::File(copy);
        }
    }

    /// Where the run of stored bytes at `position` ends, looking no further than `limit`.
    pub fn stored_until(&self, mut position: u64, limit: u64) -> u64 {
        while position < limit
            && let Some(extent) = self.containing(position)
        {
            position = extent.stored_to;
        }
        position
    }

    /// Where the next extent after `position` starts.
    pub fn next_start(&self, position: u64) -> Option<u64> {
        Some(self.0.get(self.count_up_to(position))?.reserved.start)
    }

    /// The start of `wanted` that no extent has reserved, or else the end of the extent in the way.
    pub fn free_range(&self, wanted: Range<u64>) -> Result<Range<u64>, u64> {
        let (before, after) = self.0.split_at(self.count_up_to(wanted.start));
        match (before.last(), after.first()) {
            (Some(extent), _) if extent.reserved.end > wanted.start => Err(extent.reserved.end),
            (_, Some(next)) => Ok(wanted.start..wanted.end.min(next.reserved.start)),
            (_, None) => Ok(wanted),
        }
    }

    /// Adds an empty extent, in a range that [`Self::free_range`] has found.
    pub fn insert(&mut self, item: ItemId, serial: u64, room: Range<u64>) {
        let extent = Extent {
            item,
            serial,
            stored_to: room.start,
            reserved: room,
            slices: Vec::with_capacity(1),
        };
        // Most bodies have one extent, and a first push would allocate room for four.
        if self.0.is_empty() {
            self.0.reserve_exact(1);
        }
        self.0
            .insert(self.count_up_to(extent.reserved.start), extent);
    }

    pub fn starting_at(&mut self, start: u64) -> Option<&mut Extent> {
        let index = self.index_of(start)?;
        self.0.get_mut(index)
    }

    pub fn remove(&mut self, start: u64) {
        if let Some(index) = self.index_of(start) {
            self.0.remove(index);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Extent> {
        self.0.iter()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    fn containing(&self, position: u64) -> Option<&Extent> {
        let extent = self.0[..self.count_up_to(position)].last()?;
        (position < extent.stored_to).then_some(extent)
    }

    fn index_of(&self, start: u64) -> Option<usize> {
        self.0
            .binary_search_by_key(&start, |extent| extent.reserved.start)
            .ok()
    }

    fn count_up_to(&self, position: u64) -> usize {
        self.0
            .partition_point(|extent| extent.reserved.start <= position)
    }
}

impl Extent {
    /// Adds the next slice. Only the last may end short of a multiple of [`SLICE`].
    pub fn push(&mut self, slice: Bytes) {
        self.stored_to += slice.len() as u64;
        self.slices.push(Chunk::Bytes(slice));
    }

    fn slice_index(&self, position: u64) -> usize {
        (position / SLICE - self.reserved.start / SLICE) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn holding(ranges: &[Range<u64>]) -> Extents {
        let mut extents = Extents::default();
        for range in ranges {
            extents.insert(ItemId(range.start), 0, range.clone());
            let extent = extents.starting_at(range.start).unwrap();
            let mut start = range.start;
            while start < range.end {
                let end = slice_end(start).min(range.end);
                extent.push(
                    (start..end)
                        .map(|position| (position % 251) as u8)
                        .collect(),
                );
                start = end;
            }
        }
        extents
    }

    #[test]
    fn a_read_runs_to_the_end_of_its_slice() {
        let extents = holding(&[SLICE - 10..SLICE + 20, 5..8]);
        for (position, length) in [(5, 3), (7, 1), (SLICE - 4, 4), (SLICE, 20), (SLICE + 19, 1)] {
            let Some((Chunk::Bytes(bytes), _)) = extents.read(position..u64::MAX) else {
                panic!("nothing on the heap at {position}");
            };
            assert_eq!((bytes[0], bytes.len()), ((position % 251) as u8, length));
        }
        for position in [0, 8, SLICE - 11, SLICE + 20, u64::MAX] {
            assert!(extents.read(position..u64::MAX).is_none());
        }
    }

    #[test]
    fn a_free_range_never_overlaps_an_extent() {
        let extents = holding(&[100..200, 300..400]);
        assert_eq!(extents.free_range(0..1000), Ok(0..100));
        assert_eq!(extents.free_range(100..1000), Err(200));
        assert_eq!(extents.free_range(200..250), Ok(200..250));
        assert_eq!(extents.free_range(400..1000), Ok(400..1000));
    }
}
