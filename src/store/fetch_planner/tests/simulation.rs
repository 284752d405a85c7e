//! An origin, a tier and clients around one planner. A seed chooses which of them moves next.
//!
//! Every run checks that readers get the right bytes, that no request starts at or spans stored
//! bytes, that nothing waits for ever, and that all buffers are freed.

use std::collections::BTreeMap;
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

use bytes::Bytes;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use crate::store::extents::slice_end;
use crate::store::fetch_planner::budget::BufferBudget;
use crate::store::fetch_planner::readers::WORTH_A_REQUEST;
use crate::store::fetch_planner::*;

#[derive(Clone, Copy)]
pub struct PlannerScenario {
    pub origin: OriginKind,
    pub resume: Resume,
    /// How many bytes each response has before its connection breaks.
    pub breaks_after: Option<u64>,
    pub stores: bool,
    pub evicts: bool,
    pub readers_leave: bool,
    pub time_per_step: Duration,
}

#[derive(Clone, Copy, PartialEq)]
pub enum OriginKind {
    Ranges,
    CappedRanges,
    WholeBody,
}

impl Default for PlannerScenario {
    fn default() -> Self {
        Self {
            origin: OriginKind::Ranges,
            resume: Resume::ByRange,
            breaks_after: None,
            stores: true,
            evicts: false,
            readers_leave: false,
            time_per_step: Duration::ZERO,
        }
    }
}

pub struct PlannerSimulation {
    pub requests: Vec<Range<u64>>,
    pub received: u64,
    /// Fetches that the planner stopped, and readers that it failed.
    pub stopped: u32,
    pub failed: u32,
    scenario: PlannerScenario,
    planner: FetchPlanner,
    tier: SimulatedTier,
    readers: Vec<(ReaderId, Range<u64>)>,
    fetches: Vec<SimulatedFetch>,
    rng: SmallRng,
    now: Instant,
}

struct SimulatedFetch {
    id: FetchId,
    /// What was asked for, and then what the response has.
    range: Range<u64>,
    /// `None` until the headers have arrived.
    position: Option<u64>,
    slice_start: u64,
}

pub struct SimulatedTier {
    /// The end of each slice, by its start.
    slices: BTreeMap<u64, u64>,
    resume: Resume,
}

impl PlannerSimulation {
    pub fn new(seed: u64, scenario: PlannerScenario) -> Self {
        Self {
            requests: Vec::new(),
            received: 0,
            stopped: 0,
            failed: 0,
            scenario,
            planner: FetchPlanner::new(BufferBudget::new(4 << 20)),
            tier: SimulatedTier {
                resume: scenario.resume,
                ..SimulatedTier::empty()
            },
            readers: Vec::new(),
            fetches: Vec::new(),
            rng: SmallRng::seed_from_u64(seed),
            now: Instant::now(),
        }
    }

    pub fn run_random_readers(&mut self, count: usize) {
        let range = |_| {
            let start = self.rng.random_range(0..LENGTH / GRAIN);
            start * GRAIN..self.rng.random_range(start + 1..=LENGTH / GRAIN) * GRAIN
        };
        let ranges: Vec<_> = (0..count).map(range).collect();
        self.run_readers(ranges);
    }

    /// The readers arrive in this order, each soon after the one before, and run to their ends.
    pub fn run_readers(&mut self, ranges: impl IntoIterator<Item = Range<u64>>) {
        for range in ranges {
            let id = self.planner.add_reader(range.clone(), &self.tier);
            self.readers.push((id, range));
            (0..self.rng.random_range(0..6)).for_each(|_| self.step());
        }
        self.run_while(|simulation| !simulation.readers.is_empty());
    }

    /// Runs the remaining fetches to their ends, and returns the time that this took.
    pub fn drain(&mut self) -> Duration {
        let start = self.now;
        self.scenario.time_per_step = Duration::from_millis(10);
        self.run_while(|simulation| !simulation.fetches.is_empty());
        assert!(self.planner.is_idle());
        assert_eq!(self.planner.budget.used(), 0);
        self.now - start
    }

    fn run_while(&mut self, is_busy: impl Fn(&Self) -> bool) {
        for _ in 0..1_000_000 {
            if !is_busy(self) {
                return;
            }
            self.step();
        }
        panic!("stuck with readers {:?}", self.readers);
    }

    fn step(&mut self) {
        // Even without delays, a pause for a lagging reader must come to an end.
        self.now += self.scenario.time_per_step.max(Duration::from_micros(10));
        let (readers, fetches) = (self.readers.len(), self.fetches.len());
        if readers + fetches == 0 {
            return;
        }
        match self.rng.random_range(0..readers + fetches) {
            index if index < readers => self.step_reader(index),
            index => self.step_fetch(index - readers),
        }
        if self.scenario.evicts && self.rng.random_ratio(1, 40) {
            let from = self.rng.random_range(0..LENGTH);
            let victim = self
                .tier
                .slices
                .range(from..)
                .next()
                .map(|(&start, _)| start);
            victim.and_then(|start| self.tier.slices.remove(&start));
        }
    }

    fn step_reader(&mut self, index: usize) {
        let (id, Range { start, end }) = self.readers[index].clone();
        let clock = (self.now, Duration::from_secs(5));
        let is_done = match self.planner.next_read(id, start, &self.tier, clock) {
            ReadStep::Buffered(data) => {
                // The body is one allocation, so the right bytes are those at the right address.
                let is_slice = data.as_ptr() == BODY[start as usize..].as_ptr();
                assert!(is_slice || BODY[start as usize..].starts_with(&data));
                self.readers[index].1.start = end.min(start + data.len() as u64);
                false
            }
            ReadStep::Stored => {
                let slice_end = self.tier.slice_end(start).expect("it is stored");
                self.readers[index].1.start = end.min(slice_end);
                false
            }
            ReadStep::Wait { .. } => false,
            ReadStep::Fetch { id, range, .. } => {
                self.request(id, range);
                false
            }
            ReadStep::Failed(_) => {
                self.failed += 1;
                true
            }
            ReadStep::End { .. } => {
                assert_eq!(start, end);
                true
            }
            ReadStep::Refetch { .. } => panic!("the object has a validator"),
        };
        if is_done || (self.scenario.readers_leave && self.rng.random_ratio(1, 500)) {
            self.planner
                .remove_reader(self.readers.swap_remove(index).0);
        }
    }

    fn request(&mut self, id: FetchId, range: Range<u64>) {
        assert!(!range.is_empty() && self.tier.slice_end(range.start).is_none());
        for (&start, &end) in self.tier.slices.range(range.clone()) {
            assert!(
                end - start < WORTH_A_REQUEST,
                "{range:?} has {start}..{end}"
            );
        }
        self.requests.push(range.clone());
        self.fetches.push(SimulatedFetch {
            id,
            slice_start: range.start,
            range,
            position: None,
        });
    }

    fn step_fetch(&mut self, index: usize) {
        let SimulatedFetch { id, position, .. } = self.fetches[index];
        let Some(position) = position else {
            return self.send_headers(index);
        };
        match (self.planner).next_fetch_step(id, self.sinks(index), &self.tier, self.now) {
            FetchStep::Continue => {}
            FetchStep::Pause { .. } => return,
            FetchStep::Stop => {
                self.stopped += 1;
                return self.end(index, Ending::Stopped);
            }
        }
        let range = self.fetches[index].range.clone();
        let breaks_at = self.scenario.breaks_after.map(|after| range.start + after);
        let limit = range
            .end
            .min(slice_end(position))
            .min(breaks_at.unwrap_or(u64::MAX));
        let end = limit.min(position + self.rng.random_range(1..400_000));
        self.received += end - position;
        self.fetches[index].position = Some(end);
        if end == slice_end(position) {
            self.store_slice(index);
        }
        let chunk = BODY.slice(position as usize..end as usize);
        self.planner.push(id, chunk, self.sinks(index));
        if end == range.end {
            self.end(index, Ending::Complete { trailers: None });
        } else if Some(end) == breaks_at {
            self.end(index, Ending::Failed(Arc::new(io::Error::other("reset"))));
        }
    }

    fn send_headers(&mut self, index: usize) {
        let (origin, fetch) = (self.scenario.origin, &mut self.fetches[index]);
        match origin {
            OriginKind::Ranges => {}
            OriginKind::CappedRanges => {
                fetch.range.end = fetch.range.end.min(fetch.range.start + 3_000_000)
            }
            OriginKind::WholeBody => fetch.range = 0..LENGTH,
        }
        (fetch.position, fetch.slice_start) = (Some(fetch.range.start), fetch.range.start);
        let can_resume = origin != OriginKind::WholeBody;
        self.tier.resume = if can_resume {
            Resume::ByRange
        } else {
            Resume::FromStart
        };
        let terms = FetchTerms {
            range: fetch.range.clone(),
            can_resume,
            is_from_cluster: false,
            when_unwanted: if can_resume {
                WhenUnwanted::Stop
            } else {
                WhenUnwanted::Linger
            },
        };
        let id = fetch.id;
        self.planner.response_arrived(id, terms, self.sinks(index));
    }

    fn sinks(&self, index: usize) -> SinkStatus {
        match self.scenario.stores {
            true => SinkStatus {
                collecting_from: Some(self.fetches[index].slice_start),
                retention: u64::MAX,
            },
            false => SinkStatus::default(),
        }
    }

    fn store_slice(&mut self, index: usize) {
        let fetch = &mut self.fetches[index];
        let end = fetch.position.expect("it has begun");
        let start = std::mem::replace(&mut fetch.slice_start, end);
        if self.scenario.stores && start < end {
            self.tier.store(start..end);
        }
    }

    fn end(&mut self, index: usize, ending: Ending) {
        self.store_slice(index);
        self.planner
            .end_fetch(self.fetches.swap_remove(index).id, ending);
    }
}

impl SimulatedTier {
    pub fn empty() -> Self {
        Self {
            slices: BTreeMap::new(),
            resume: Resume::ByRange,
        }
    }

    pub fn store(&mut self, slice: Range<u64>) {
        let stored = self.slices.entry(slice.start).or_default();
        *stored = slice.end.max(*stored);
    }

    fn slice_end(&self, position: u64) -> Option<u64> {
        let earlier = self
            .slices
            .range(slice_end(position).saturating_sub(1 << 20)..=position);
        earlier
            .map(|(_, &end)| end)
            .filter(|&end| end > position)
            .max()
    }
}

impl ObjectFacts for SimulatedTier {
    fn length(&self) -> Option<u64> {
        Some(LENGTH)
    }

    fn resume(&self) -> Resume {
        self.resume
    }

    fn stored_until(&self, range: Range<u64>) -> u64 {
        let mut position = range.start;
        while position < range.end
            && let Some(end) = self.slice_end(position)
        {
            position = end;
        }
        position
    }

    fn next_stored(&self, position: u64) -> Option<u64> {
        self.slices
            .range(position + 1..)
            .next()
            .map(|(&start, _)| start)
    }
}

pub const LENGTH: u64 = 40_000_000;
/// Random ranges start and end at multiples of this.
const GRAIN: u64 = 500_000;

static BODY: LazyLock<Bytes> = LazyLock::new(|| {
    let pattern: Vec<_> = (0..=250).collect();
    Bytes::from(pattern.repeat(LENGTH as usize / 250)).slice(..LENGTH as usize)
});
