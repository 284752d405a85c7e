//! The fetches and readers of one object, and which reader follows which fetch.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use http::HeaderMap;

use super::budget::BufferBudget;
use super::buffer::FillBuffer;
use super::pacing::FillPacer;
use crate::store::body_reader::BodyError;

pub struct FetchPlanner {
    pub(super) fetches: Vec<Fetch>,
    /// Indexed by [`ReaderId`].
    pub(super) readers: Vec<Option<ReaderState>>,
    /// Those that ended a body of unknown length.
    pub(super) trailers: Option<HeaderMap>,
    pub(super) budget: Arc<BufferBudget>,
    next_id: u64,
}

/// What the planner needs to know about the object. Eviction can change the answers at any time.
pub trait ObjectFacts {
    /// `None` while a body without `Content-Length` is arriving.
    fn length(&self) -> Option<u64>;

    fn resume(&self) -> Resume;

    /// Where the run of stored bytes at the start of `range` ends. It may be past `range.end`.
    fn stored_until(&self, range: Range<u64>) -> u64;

    /// Where the next stored slice after `position` starts.
    fn next_stored(&self, position: u64) -> Option<u64>;
}

/// How more of the same version can be fetched.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Resume {
    ByRange,
    /// There is a strong validator, but the origin may answer a range with the whole body.
    FromStart,
    /// Nothing would show that another response is the same version.
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FetchId(u64);

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct ReaderId(pub(super) usize);

/// What a response's headers say about its fetch.
#[derive(Clone)]
pub struct FetchTerms {
    /// The bytes of its body. The end is `u64::MAX` if the length is unknown.
    pub range: Range<u64>,
    /// Whether a later request could continue from wherever this one stops.
    pub can_resume: bool,
    pub when_unwanted: WhenUnwanted,
    /// Whether the body comes from another node of the cluster.
    pub is_from_cluster: bool,
}

/// What a fetch that is being stored does once no reader wants its next byte.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum WhenUnwanted {
    Stop,
    /// Keeps the connection open for a few seconds, in case a reader comes for a later range.
    Linger,
    Finish,
}

pub(super) struct Fetch {
    pub id: FetchId,
    pub phase: Phase,
    pub terms: FetchTerms,
    pub buffer: FillBuffer,
    /// How far a reader can fall behind and still find the bytes in a tier.
    pub retention: u64,
    /// The position from which to look again for bytes that need not be fetched.
    pub check_overlap_at: u64,
    /// How far its bytes have been read, from its buffer or from a tier.
    pub read_to: u64,
    pub unwanted_since: Option<Instant>,
    pub pacer: FillPacer,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    /// The response headers have not arrived, and the range is the one that was asked for.
    Requested,
    Receiving,
    /// It has been told to stop, and the tiers may still take bytes from its buffer.
    Stopping,
    /// Only its buffer is left.
    Ended,
}

pub(super) struct ReaderState {
    /// What it has still to read. The end may be past the end of the body.
    pub wanted: Range<u64>,
    /// The last fetch that was started for it.
    pub started: Option<FetchId>,
    /// The fetch that is to bring its next missing byte.
    pub awaits: Option<FetchId>,
    pub waiting_since: Option<Instant>,
    pub failure: Option<ReaderFailure>,
    /// The bytes that the fetches started for it have received.
    pub fetched: u64,
    /// Whether it reads for another node of the cluster. It then waits for no fetch from the
    /// cluster, since the node at the other end of that fetch may be waiting for this reader.
    pub is_for_cluster: bool,
}

pub(super) struct ReaderFailure {
    /// The first byte that the failed fetch did not bring this reader.
    pub position: u64,
    pub error: BodyError,
    /// How many fetches have failed since one last resumed and made progress.
    pub count: u32,
}

impl FetchPlanner {
    pub fn new(budget: Arc<BufferBudget>) -> Self {
        Self {
            fetches: Vec::new(),
            readers: Vec::new(),
            trailers: None,
            budget,
            next_id: 0,
        }
    }

    pub fn is_idle(&self) -> bool {
        self.fetches.is_empty() && self.readers.is_empty()
    }

    pub fn has_fetches(&self) -> bool {
        !self.fetches.is_empty()
    }

    /// Records that `range` is being requested for `reader`.
    pub fn add_fetch(&mut self, reader: ReaderId, range: Range<u64>) -> FetchId {
        let id = FetchId(self.next_id);
        self.next_id += 1;
        self.reader_mut(reader).started = Some(id);
        self.fetches.push(Fetch {
            id,
            phase: Phase::Requested,
            buffer: FillBuffer::new(range.start, self.budget.clone()),
            retention: u64::MAX,
            check_overlap_at: 0,
            read_to: range.start,
            unwanted_since: None,
            pacer: FillPacer::default(),
            terms: FetchTerms {
                range,
                can_resume: true,
                when_unwanted: WhenUnwanted::Stop,
                is_from_cluster: false,
            },
        });
        id
    }

    /// The readers that will read from `fetch`: those that wait for it, the one that it was started
    /// for, and those for which it is the nearest fetch ahead. A reader therefore keeps only a few
    /// fetches and buffers alive, however many others start.
    pub(super) fn followers(&self, fetch: &Fetch) -> impl Iterator<Item = &ReaderState> {
        let rivals = (self.fetches.iter()).filter(|other| other.is_live() || !fetch.is_live());
        let previous = (rivals.map(Fetch::position))
            .filter(|&position| position < fetch.position())
            .max();
        self.readers.iter().flatten().filter(move |reader| {
            let position = reader.wanted.start;
            let is_nearest = previous < Some(position) && position <= fetch.position();
            let is_its_own = [reader.awaits, reader.started].contains(&Some(fetch.id));
            (is_nearest || is_its_own)
                && position < fetch.limit()
                && reader.wanted.end > fetch.buffer.range().start
        })
    }

    /// Frees the buffers of ended fetches that no reader will use.
    pub(super) fn drop_unused_buffers(&mut self) {
        let is_unused =
            |fetch: &Fetch| fetch.phase == Phase::Ended && self.followers(fetch).next().is_none();
        let unused = self.fetches.iter().filter(|fetch| is_unused(fetch));
        let unused: Vec<_> = unused.map(|fetch| fetch.id).collect();
        self.fetches.retain(|fetch| !unused.contains(&fetch.id));
    }

    pub(super) fn fetch(&self, id: FetchId) -> &Fetch {
        let found = self.fetches.iter().find(|fetch| fetch.id == id);
        found.expect("a fetch stays until it has ended")
    }

    pub(super) fn fetch_mut(&mut self, id: FetchId) -> &mut Fetch {
        let found = self.fetches.iter_mut().find(|fetch| fetch.id == id);
        found.expect("a fetch stays until it has ended")
    }

    pub(super) fn reader(&self, id: ReaderId) -> &ReaderState {
        (self.readers[id.0].as_ref()).expect("a reader stays until it is removed")
    }

    pub(super) fn reader_mut(&mut self, id: ReaderId) -> &mut ReaderState {
        (self.readers[id.0].as_mut()).expect("a reader stays until it is removed")
    }
}

impl Fetch {
    /// The next byte that it will receive.
    pub fn position(&self) -> u64 {
        self.buffer.range().end
    }

    /// The end of what it has brought or may still bring.
    pub fn limit(&self) -> u64 {
        match self.is_live() {
            true => self.terms.range.end,
            false => self.position(),
        }
    }

    pub fn is_live(&self) -> bool {
        matches!(self.phase, Phase::Requested | Phase::Receiving)
    }
}

/// A reader gives up after this many failures in a row: the first fetch, and one retry.
pub(super) const MAX_FAILURES: u32 = 2;
