//! Runs readers and fetches against one planner in seeded random orders.

mod simulation;

use std::iter::once;
use std::time::{Duration, Instant};

use bytes::Bytes;

use self::simulation::{LENGTH, OriginKind, PlannerScenario, PlannerSimulation, SimulatedTier};
use super::budget::BufferBudget;
use super::fetches::{LINGER, MIN_SKIP};
use super::*;

#[test]
fn overlapping_readers_have_each_byte_requested_once() {
    for seed in 0..60 {
        let mut simulation = PlannerSimulation::new(seed, PlannerScenario::default());
        simulation.run_random_readers(8);
        let mut requests = simulation.requests.clone();
        requests.sort_by_key(|range| range.start);
        let is_disjoint = requests.windows(2).all(|pair| pair[0].end <= pair[1].start);
        assert!(is_disjoint, "seed {seed}: {requests:?}");
    }
}

#[test]
fn a_fetch_that_is_too_slow_to_wait_for_stops_where_the_next_began() {
    let mut splits = 0;
    for seed in 0..60 {
        let scenario = PlannerScenario {
            time_per_step: Duration::from_millis(20),
            ..PlannerScenario::default()
        };
        let mut simulation = PlannerSimulation::new(seed, scenario);
        simulation.run_readers((0..8).map(|eighth| eighth * LENGTH / 8..LENGTH));
        splits += simulation.stopped;
        // Only a run that is too short to be worth a new connection is fetched again.
        let allowed = LENGTH + simulation.requests.len() as u64 * MIN_SKIP / 4;
        assert!(
            simulation.received <= allowed,
            "seed {seed}: {}",
            simulation.received
        );
    }
    assert!(splits > 20, "{splits}");
}

#[test]
fn an_origin_that_ignores_ranges_sends_one_copy() {
    for seed in 0..40 {
        let mut at_once = PlannerSimulation::new(seed, ignoring_ranges(None));
        at_once.run_random_readers(8);
        assert_eq!(at_once.requests.len(), 1, "seed {seed}");

        let mut in_turn = PlannerSimulation::new(seed, ignoring_ranges(None));
        for part in 0..20 {
            in_turn.run_readers(once(part * LENGTH / 20..(part + 1) * LENGTH / 20));
        }
        assert_eq!((in_turn.requests.len(), in_turn.received), (1, LENGTH));
    }
}

#[test]
fn a_lingering_fetch_stops_if_no_reader_comes() {
    let mut simulation = PlannerSimulation::new(0, ignoring_ranges(None));
    simulation.run_readers(once(0..100));
    let waited = simulation.drain();
    assert!((LINGER..2 * LINGER).contains(&waited), "{waited:?}");
    assert!(simulation.received <= 2 << 20);
}

#[test]
fn a_body_that_always_breaks_and_cannot_be_resumed_is_tried_twice() {
    for seed in 0..40 {
        let mut simulation = PlannerSimulation::new(seed, ignoring_ranges(Some(LENGTH / 3 * 2)));
        simulation.run_readers(once(0..LENGTH));
        assert_eq!((simulation.requests.len(), simulation.failed), (2, 1));
    }
}

#[test]
fn a_body_that_keeps_breaking_is_resumed_while_it_makes_progress() {
    for seed in 0..40 {
        let scenario = PlannerScenario {
            breaks_after: Some(LENGTH / 10),
            ..PlannerScenario::default()
        };
        let mut simulation = PlannerSimulation::new(seed, scenario);
        simulation.run_readers([0..LENGTH, 0..LENGTH, LENGTH / 2..LENGTH]);
        assert_eq!(
            (simulation.failed, simulation.received),
            (0, LENGTH),
            "seed {seed}"
        );
    }
}

#[test]
fn readers_get_the_right_bytes_through_evictions_departures_and_short_responses() {
    for seed in 0..150 {
        let scenario = PlannerScenario {
            origin: [
                OriginKind::Ranges,
                OriginKind::CappedRanges,
                OriginKind::WholeBody,
            ][seed as usize % 3],
            resume: [Resume::ByRange, Resume::FromStart][seed as usize / 3 % 2],
            stores: seed % 5 != 0,
            evicts: true,
            readers_leave: true,
            time_per_step: Duration::from_millis(seed % 7),
            breaks_after: None,
        };
        let mut simulation = PlannerSimulation::new(seed, scenario);
        simulation.run_random_readers(6);
        simulation.drain();
        assert_eq!(simulation.failed, 0, "seed {seed}");
    }
}

#[test]
fn a_reader_for_the_cluster_does_not_wait_for_a_fetch_from_the_cluster() {
    let (mut planner, object) = (
        FetchPlanner::new(BufferBudget::new(1 << 20)),
        SimulatedTier::empty(),
    );
    let (now, sinks) = (Instant::now(), SinkStatus::default());
    let start_fetch = |planner: &mut FetchPlanner, reader, is_from_cluster| {
        let ReadStep::Fetch { id, range, .. } =
            planner.next_read(reader, 0, &object, (now, Duration::MAX))
        else {
            panic!("the reader waits");
        };
        let when_unwanted = WhenUnwanted::Stop;
        let terms = FetchTerms {
            range,
            can_resume: true,
            when_unwanted,
            is_from_cluster,
        };
        planner.response_arrived(id, terms, sinks);
        planner.next_fetch_step(id, sinks, &object, now)
    };
    let client = planner.add_reader(0..LENGTH, &object);
    assert_eq!(start_fetch(&mut planner, client, true), FetchStep::Continue);
    let node = planner.add_reader(0..LENGTH, &object);
    planner.mark_for_cluster(node);
    assert_eq!(start_fetch(&mut planner, node, false), FetchStep::Continue);
}

#[test]
fn a_last_chunk_that_is_read_from_a_tier_counts_as_fetched_and_as_read() {
    for (wanted, unread) in [(1000, 0), (900, 100)] {
        let mut planner = FetchPlanner::new(BufferBudget::new(1 << 20));
        let (mut tier, sinks) = (SimulatedTier::empty(), SinkStatus::default());
        let reader = planner.add_reader(0..wanted, &tier);
        let fetch = planner.add_fetch(reader, 0..1000);
        let terms = planner.fetch(fetch).terms.clone();
        planner.response_arrived(fetch, terms, sinks);

        // The reader finishes after the chunk is stored, and before it is pushed.
        planner.count_fetched(fetch, 1000);
        tier.store(0..1000);
        let step = planner.next_read(reader, 0, &tier, (Instant::now(), Duration::MAX));
        assert!(matches!(step, ReadStep::Stored));
        assert_eq!(planner.fetched_for(reader), 1000);
        planner.remove_reader(reader);

        planner.push(fetch, Bytes::from(vec![0; 1000]), sinks);
        let ending = Ending::Complete { trailers: None };
        assert_eq!(planner.end_fetch(fetch, ending), unread);
    }
}

fn ignoring_ranges(breaks_after: Option<u64>) -> PlannerScenario {
    PlannerScenario {
        origin: OriginKind::WholeBody,
        resume: Resume::FromStart,
        breaks_after,
        ..PlannerScenario::default()
    }
}
