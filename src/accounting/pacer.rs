//! Paces the reads of one fetch or tunnel, to its team's rate and to its part of a full link.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::fair_queue::{FairQueue, Ticket};
use super::payer::Payer;

pub struct Pacer {
    /// The ticket in the link's queue, and the ticket in the payer's own.
    tickets: [Ticket; 2],
    read_len: u64,
}

pub enum ReadTurn {
    /// Up to this many bytes may be read now.
    Now(u64),
    /// Ask again after this time.
    After(Duration),
}

impl Pacer {
    /// A new fetch waits behind what its payer has already read. Otherwise a series of responses
    /// that each take one read would never wait.
    pub fn new(link: &Mutex<FairQueue>, payer: &Payer) -> Self {
        let mut pacer = Self {
            tickets: Default::default(),
            read_len: FIRST_READ_LEN,
        };
        pacer.push(link, payer, 0);
        pacer
    }

    pub fn turn(&self, link: &Mutex<FairQueue>, payer: &Payer) -> ReadTurn {
        match self.wait(link, payer) {
            None => ReadTurn::Now(u64::MAX),
            Some(Duration::ZERO) => ReadTurn::Now(self.read_len),
            Some(wait) => ReadTurn::After(wait.min(MAX_WAIT)),
        }
    }

    /// Also sizes the next read so that the wait after it is short. Many connections then take
    /// small turns, and together stay close to the rate.
    pub fn record_read(&mut self, link: &Mutex<FairQueue>, payer: &Payer, bytes: u64) {
        self.push(link, payer, bytes);
        match self.wait(link, payer) {
            Some(wait) if wait > TARGET_WAIT => {
                self.read_len = (self.read_len / 2).max(MIN_READ_LEN);
            }
            Some(wait) if wait < TARGET_WAIT / 4 => {
                self.read_len = (self.read_len * 2).min(MAX_READ_LEN);
            }
            _ => {}
        }
    }

    fn push(&mut self, link: &Mutex<FairQueue>, payer: &Payer, bytes: u64) {
        for (queue, ticket) in queues(link, payer).zip(&mut self.tickets) {
            let mut queue = queue.lock();
            if queue.has_rate() {
                *ticket = queue.push(payer.party(), bytes, Instant::now());
            }
        }
    }

    /// `None` if neither the link nor the payer has a rate.
    fn wait(&self, link: &Mutex<FairQueue>, payer: &Payer) -> Option<Duration> {
        let waits = queues(link, payer)
            .zip(self.tickets)
            .map(|(queue, ticket)| {
                let mut queue = queue.lock();
                queue.has_rate().then(|| queue.wait(ticket, Instant::now()))
            });
        waits.flatten().max()
    }
}

fn queues<'a>(
    link: &'a Mutex<FairQueue>,
    payer: &'a Payer,
) -> impl Iterator<Item = &'a Mutex<FairQueue>> {
    std::iter::once(link).chain(payer.limit_holder().map(|holder| &holder.queue))
}

const MIN_READ_LEN: u64 = 1024;
/// Enough for most response headers.
const FIRST_READ_LEN: u64 = 4 * 1024;
const MAX_READ_LEN: u64 = 64 * 1024;
const TARGET_WAIT: Duration = Duration::from_millis(40);
/// A wait gets shorter when other parties finish, or when a reload raises the rate.
const MAX_WAIT: Duration = Duration::from_millis(100);
