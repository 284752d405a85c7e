//! Shares a rate equally between the parties that are using it, by fair queueing (Demers, Keshav
//! and Shenker, 1989).
//!
//! A reader adds the bytes that it has just read, and waits for its ticket before it reads again.
//! The queue drains at the rate, in equal parts for each party that has bytes in it. What one party
//! leaves unused therefore goes to the others, and a party gains nothing from more connections.
//!
//! Invariant: readers are at most `BURST` and one read each ahead of the rate.

use std::collections::BTreeSet;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use foldhash::quality::FixedState;
use parking_lot::{Mutex, MutexGuard};

/// A queue whose rate can be read without its lock, since most links and teams have none.
#[derive(Default)]
pub struct SharedQueue {
    /// Zero for none.
    rate: AtomicU64,
    queue: Mutex<FairQueue>,
}

impl SharedQueue {
    pub fn rate(&self) -> Option<u64> {
        Some(self.rate.load(Relaxed)).filter(|&rate| rate > 0)
    }

    pub fn set_rate(&self, rate: Option<u64>) {
        self.queue.lock().set_rate(rate);
        self.rate.store(rate.unwrap_or(0), Relaxed);
    }

    /// `None` if it has no rate.
    pub fn lock(&self) -> Option<MutexGuard<'_, FairQueue>> {
        self.rate().map(|_| self.queue.lock())
    }
}

#[derive(Default)]
pub struct FairQueue {
    /// Bytes a second. Without a rate, nobody waits.
    rate: Option<u64>,
    /// The bytes drained so far for a party that was always in the queue.
    virtual_time: f64,
    updated: Option<Instant>,
    /// The last ticket of each party that has bytes in the queue.
    last_tickets: HashMap<PartyId, Ticket>,
    /// The same, in the order in which the parties will have drained.
    order: BTreeSet<(Ticket, PartyId)>,
}

#[derive(Clone, Copy, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct PartyId(u64);

impl PartyId {
    pub fn of(name: impl Hash) -> Self {
        Self(FixedState::default().hash_one(name))
    }
}

/// The virtual time at which some bytes will have drained.
#[derive(Clone, Copy, Default, Eq, Ord, PartialEq, PartialOrd)]
pub struct Ticket(u64);

impl FairQueue {
    fn set_rate(&mut self, rate: Option<u64>) {
        self.rate = rate;
    }

    pub fn push(&mut self, party: PartyId, bytes: u64, now: Instant) -> Ticket {
        self.drain(now);
        let last = self.last_tickets.get(&party).copied();
        let start = last.map_or(self.virtual_time.ceil() as u64, |last| last.0);
        let ticket = Ticket(start.saturating_add(bytes));
        if let Some(last) = last {
            self.order.remove(&(last, party));
        }
        self.last_tickets.insert(party, ticket);
        self.order.insert((ticket, party));
        ticket
    }

    /// How long the ticket's holder has to wait, if the number of parties stays the same.
    pub fn wait(&mut self, ticket: Ticket, now: Instant) -> Duration {
        let Some(rate) = self.rate else {
            return Duration::ZERO;
        };
        self.drain(now);
        let ahead = (ticket.0 as f64 - self.virtual_time).max(0.0);
        let seconds = ahead * self.order.len() as f64 / rate as f64;
        Duration::try_from_secs_f64(seconds).map_or(Duration::MAX, |it| it.saturating_sub(BURST))
    }

    fn drain(&mut self, now: Instant) {
        let before = self.updated.unwrap_or(now);
        self.updated = Some(now.max(before));
        let elapsed = now.saturating_duration_since(before);
        let mut bytes = elapsed.as_secs_f64() * self.rate.unwrap_or(0) as f64;
        while let Some(&(ticket, party)) = self.order.first() {
            let parties = self.order.len() as f64;
            let needed = (ticket.0 as f64 - self.virtual_time) * parties;
            if needed > bytes {
                self.virtual_time += bytes / parties;
                return;
            }
            (bytes, self.virtual_time) = (bytes - needed, ticket.0 as f64);
            self.order.pop_first();
            self.last_tickets.remove(&party);
        }
    }
}

/// How far ahead a reader may be. A timer that fires late by less than this loses no throughput.
const BURST: Duration = Duration::from_millis(50);

#[cfg(test)]
mod tests {
    use super::*;

    /// Runs readers for ten seconds, and returns the bytes a second that each party got. A party is
    /// its number of connections, and the least time between two reads of one connection.
    fn simulate(rate: u64, parties: &[(usize, Duration)]) -> Vec<u64> {
        const READ: u64 = 2000;
        let (start, mut queue) = (Instant::now(), FairQueue::default());
        queue.set_rate(Some(rate));
        let mut readers = Vec::new();
        for (party, &(connections, _)) in parties.iter().enumerate() {
            readers.extend(vec![(party, Ticket::default(), start); connections]);
        }
        let mut totals = vec![0; parties.len()];
        for millis in 0..10_000 {
            let now = start + Duration::from_millis(millis);
            for (party, ticket, ready) in &mut readers {
                if *ready <= now && queue.wait(*ticket, now).is_zero() {
                    *ticket = queue.push(PartyId(*party as u64), READ, now);
                    *ready = now + parties[*party].1;
                    totals[*party] += READ / 10;
                }
            }
        }
        totals
    }

    #[track_caller]
    fn assert_rates(got: &[u64], wanted: &[u64]) {
        let is_near = |(got, wanted): (&u64, &u64)| got.abs_diff(*wanted) * 50 <= *wanted;
        assert!(got.iter().zip(wanted).all(is_near), "{got:?}");
    }

    #[test]
    fn one_party_gets_the_rate_with_any_number_of_connections() {
        for connections in [1, 7, 50] {
            let rates = simulate(1_000_000, &[(connections, Duration::ZERO)]);
            assert_rates(&rates, &[1_000_000]);
        }
    }

    #[test]
    fn parties_get_equal_parts_however_many_connections_each_has() {
        let parties = [20, 1, 3].map(|connections| (connections, Duration::ZERO));
        assert_rates(&simulate(900_000, &parties), &[300_000; 3]);
    }

    #[test]
    fn what_a_slow_party_leaves_goes_to_the_others() {
        let (fast, slow) = (Duration::ZERO, Duration::from_millis(20));
        let rates = simulate(1_000_000, &[(20, fast), (1, fast), (1, slow)]);
        assert_rates(&rates, &[450_000, 450_000, 100_000]);
    }

    #[test]
    fn a_new_rate_applies_to_those_who_are_waiting() {
        let (now, mut queue) = (Instant::now(), FairQueue::default());
        queue.set_rate(Some(1000));
        let ticket = queue.push(PartyId(0), 10_000, now);
        assert_eq!(queue.wait(ticket, now), Duration::from_secs(10) - BURST);
        queue.set_rate(Some(10_000));
        assert_eq!(queue.wait(ticket, now), Duration::from_secs(1) - BURST);
        queue.set_rate(None);
        assert_eq!(queue.wait(ticket, now), Duration::ZERO);
    }
}
