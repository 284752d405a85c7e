//! Paces the reads of one fetch or tunnel, to its team's rate and to its part of a full link.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::fair_queue::{PartyId, SharedQueue, Ticket};
use super::fetch_readers::FetchReaders;
use super::payer::Payer;

pub struct Pacer {
    /// Set if other clients may be reading the fetch too.
    pub readers: Option<Arc<FetchReaders>>,
    /// The ticket in the link's queue, and the ticket in the payer's own.
    tickets: [Ticket; 2],
    /// Whose tickets they are.
    party: PartyId,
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
    pub fn new(link: &SharedQueue, payer: &Payer) -> Self {
        let mut pacer = Self {
            readers: None,
            tickets: Default::default(),
            party: payer.party(),
            read_len: FIRST_READ_LEN,
        };
        pacer.push(link, payer, 0);
        pacer
    }

    pub fn turn(&mut self, link: &SharedQueue, payer: &Payer) -> ReadTurn {
        let faster = self.faster_reader(payer);
        let payer = faster.as_deref().unwrap_or(payer);
        if payer.party() != self.party {
            self.push(link, payer, 0);
        }
        match self.wait(link, payer) {
            None => ReadTurn::Now(u64::MAX),
            Some(Duration::ZERO) => ReadTurn::Now(self.read_len),
            Some(wait) => ReadTurn::After(wait.min(MAX_WAIT)),
        }
    }

    /// Also sizes the next read so that the wait after it is short. Many connections then take
    /// small turns, and together stay close to the rate.
    pub fn record_read(&mut self, link: &SharedQueue, payer: &Payer, bytes: u64) {
        let faster = self.faster_reader(payer);
        let payer = faster.as_deref().unwrap_or(payer);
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

    fn faster_reader(&self, payer: &Payer) -> Option<Arc<Payer>> {
        self.readers.as_ref()?.faster_than(payer.rate()?)
    }

    fn push(&mut self, link: &SharedQueue, payer: &Payer, bytes: u64) {
        self.party = payer.party();
        for (queue, ticket) in queues(link, payer).zip(&mut self.tickets) {
            let pushed = (queue.lock()).map(|mut it| it.push(self.party, bytes, Instant::now()));
            *ticket = pushed.unwrap_or_default();
        }
    }

    /// `None` if neither the link nor the payer has a rate.
    fn wait(&self, link: &SharedQueue, payer: &Payer) -> Option<Duration> {
        let tickets = queues(link, payer).zip(self.tickets);
        let waits = tickets.map(|(queue, ticket)| Some(queue.lock()?.wait(ticket, Instant::now())));
        waits.flatten().max()
    }
}

fn queues<'a>(link: &'a SharedQueue, payer: &'a Payer) -> impl Iterator<Item = &'a SharedQueue> {
    std::iter::once(link).chain(payer.limit_holder().map(|holder| &holder.queue))
}

const MIN_READ_LEN: u64 = 1024;
/// Enough for most response headers.
const FIRST_READ_LEN: u64 = 4 * 1024;
const MAX_READ_LEN: u64 = 64 * 1024;
const TARGET_WAIT: Duration = Duration::from_millis(40);
/// A wait gets shorter when other parties finish, or when a reload raises the rate.
const MAX_WAIT: Duration = Duration::from_millis(100);
