//! Tells each fetch whether to go on, pause or stop, and buffers what it receives.

use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;

use super::budget::Pressure;
use super::buffer::FillBuffer;
use super::pacing::LAG_RANGE;
use super::state::{
    Fetch, FetchId, FetchPlanner, FetchTerms, MAX_FAILURES, ObjectFacts, Phase, ReaderFailure,
    ReaderState, WhenUnwanted,
};
use crate::store::body_reader::BodyError;

#[derive(Debug, PartialEq)]
pub enum FetchStep {
    Continue,
    /// Ask again when a reader has moved or left, or at `until`.
    Pause {
        until: Option<Instant>,
    },
    Stop,
}

/// What the tiers are doing with a fetch's bytes.
#[derive(Clone, Copy, Default)]
pub struct SinkStatus {
    /// The start of the slice that a tier will take from the buffer once it is complete.
    pub collecting_from: Option<u64>,
    /// How far a reader can fall behind and still find the bytes in a tier. 0 if none stores them.
    pub retention: u64,
}

/// Why a fetch brings nothing more.
#[derive(Clone)]
pub enum Ending {
    Complete { trailers: Option<HeaderMap> },
    Stopped,
    Failed(BodyError),
}

impl From<BodyError> for Ending {
    fn from(error: BodyError) -> Self {
        Self::Failed(error)
    }
}

impl FetchPlanner {
    /// Records that the response headers have arrived.
    pub fn response_arrived(&mut self, id: FetchId, terms: FetchTerms, sinks: SinkStatus) {
        let buffer = FillBuffer::new(terms.range.start, self.budget.clone());
        let fetch = self.fetch_mut(id);
        (fetch.phase, fetch.read_to) = (Phase::Receiving, terms.range.start);
        (fetch.buffer, fetch.terms, fetch.retention) = (buffer, terms, sinks.retention);
    }

    /// Makes the fetch bring its whole range, because the stored copy of it cannot be read.
    pub fn ignore_stored(&mut self, id: FetchId) {
        self.fetch_mut(id).check_overlap_at = u64::MAX;
    }

    pub fn next_fetch_step(
        &mut self,
        id: FetchId,
        sinks: SinkStatus,
        object: &impl ObjectFacts,
        now: Instant,
    ) -> FetchStep {
        self.fetch_mut(id).retention = sinks.retention;
        let step = match self.is_redundant(id, object) {
            true => FetchStep::Stop,
            false => self.follow_demand(id, sinks, now),
        };
        if step == FetchStep::Stop {
            self.fetch_mut(id).phase = Phase::Stopping;
        }
        step
    }

    /// Whether the next bytes are stored or arriving elsewhere, for long enough that closing the
    /// connection saves more than it wastes.
    fn is_redundant(&mut self, id: FetchId, object: &impl ObjectFacts) -> bool {
        let fetch = self.fetch(id);
        let rest = fetch.position()..fetch.limit();
        if rest.start < fetch.check_overlap_at || rest.end - rest.start < MIN_ABORT {
            return false;
        }
        let enough = match fetch.terms.can_resume {
            true => rest.end.min(rest.start.saturating_add(MIN_SKIP)),
            false => rest.end,
        };
        let mut covered = rest.start;
        loop {
            covered = object.stored_until(covered..enough);
            if covered >= enough {
                return true;
            }
            let continues = |other: &&Fetch| {
                let has_reached =
                    other.buffer.range().start <= covered && covered <= other.position();
                // A reader for the cluster could not wait for a fetch from the cluster.
                let is_usable = fetch.terms.is_from_cluster || !other.terms.is_from_cluster;
                other.id != id && other.phase == Phase::Receiving && has_reached && is_usable
            };
            match self
                .fetches
                .iter()
                .filter(continues)
                .map(Fetch::limit)
                .max()
            {
                Some(limit) if limit > covered => covered = limit,
                _ => break,
            }
        }
        self.fetch_mut(id).check_overlap_at = covered;
        false
    }

    /// The fastest reader sets the pace.
    fn follow_demand(&mut self, id: FetchId, sinks: SinkStatus, now: Instant) -> FetchStep {
        let (fetch, pressure) = (self.fetch(id), self.budget.pressure());
        let (position, range) = (fetch.position(), fetch.terms.range.clone());
        let (mut fastest, mut has_laggard) = (None, false);
        for reader in self.followers(fetch) {
            let reader_at = reader.wanted.start.max(range.start);
            has_laggard |= LAG_RANGE.contains(&position.saturating_sub(reader_at));
            if reader.wanted.end > position {
                fastest = fastest.max(Some(reader_at));
            }
        }
        let read_ahead = match pressure {
            Pressure::Critical => 1,
            _ => READ_AHEAD,
        };
        // A tier has reserved room for this slice, so it is finished even if nobody reads it.
        let is_mid_slice = (sinks.collecting_from)
            .is_some_and(|start| start < position || position == range.start);

        let fetch = self.fetch_mut(id);
        let since = fetch.unwanted_since.unwrap_or(now);
        fetch.unwanted_since = fastest.is_none().then_some(since);
        match (fastest, fetch.terms.when_unwanted) {
            _ if is_mid_slice => {}
            (Some(fastest), _) if position < fastest.saturating_add(read_ahead) => {}
            (Some(_), _) => return FetchStep::Pause { until: None },
            (None, _) if sinks.retention == 0 => return FetchStep::Stop,
            (None, WhenUnwanted::Finish) => {}
            (None, WhenUnwanted::Linger) if now < since + LINGER && pressure < Pressure::High => {
                let until = Some(since + LINGER);
                return FetchStep::Pause { until };
            }
            (None, _) => return FetchStep::Stop,
        }
        let may_lose_readers = range.end - range.start > sinks.retention;
        match (fetch.pacer).pause_until(position, has_laggard && may_lose_readers, now) {
            None => FetchStep::Continue,
            until => FetchStep::Pause { until },
        }
    }

    /// Makes the fetch's next bytes available to its readers.
    pub fn push(&mut self, id: FetchId, chunk: Bytes, sinks: SinkStatus) {
        let pushed_at = self.fetch(id).position();
        self.fetch_mut(id).buffer.push(chunk);

        let fetch = self.fetch(id);
        let (buffered, start) = (fetch.buffer.range(), fetch.terms.range.start);
        let position = |reader: &ReaderState| reader.wanted.start.max(start);
        // A reader whose range the fetch has passed does not slow it, so it may not hold it all.
        let driving = self
            .followers(fetch)
            .filter(|reader| reader.wanted.end > pushed_at);
        let fastest = driving.map(position).max().unwrap_or(buffered.end);
        let slowest = (self.followers(fetch).map(position))
            .filter(|&at| at >= buffered.start)
            .min();
        let keep_from = sinks.collecting_from.map_or(fastest, |it| it.min(fastest));
        self.fetch_mut(id).buffer.trim(slowest, keep_from);
    }

    /// The buffered chunks from `start` on, for a tier to store.
    pub fn buffered_from(&self, id: FetchId, start: u64) -> Vec<Bytes> {
        self.fetch(id).buffer.chunks_from(start)
    }

    /// Records that a tier now has the bytes before `end`, so that the buffer can let go of them.
    pub fn stored_up_to(&mut self, id: FetchId, end: u64) {
        self.fetch_mut(id).buffer.trim_stored(end);
    }

    /// Returns the number of bytes that it received and that nobody has read or will read.
    pub fn end_fetch(&mut self, id: FetchId, ending: Ending) -> u64 {
        match ending {
            Ending::Complete { trailers } => {
                self.trailers = trailers;
                (self.readers.iter_mut().flatten()).for_each(|reader| reader.failure = None);
            }
            Ending::Stopped => {}
            Ending::Failed(error) => self.record_failure(id, &error),
        }
        self.fetch_mut(id).phase = Phase::Ended;
        let fetch = self.fetch(id);
        let unread = match self.followers(fetch).next() {
            Some(_) => 0,
            None => fetch.position().saturating_sub(fetch.read_to),
        };
        // It has nothing to read, and would only hide the fetches behind it.
        (self.fetches).retain(|fetch| fetch.id != id || !fetch.buffer.range().is_empty());
        self.drop_unused_buffers();
        unread
    }

    fn record_failure(&mut self, id: FetchId, error: &BodyError) {
        let fetch = self.fetch(id);
        let (position, phase) = (fetch.position(), fetch.phase);
        let (start, can_resume) = (fetch.terms.range.start, fetch.terms.can_resume);
        let is_affected = |reader: &&mut ReaderState| {
            let was_reading =
                reader.awaits == Some(id) || (start..=position).contains(&reader.wanted.start);
            // A request may be refused because of its client, so the other readers send their own.
            (reader.started == Some(id) || (was_reading && phase != Phase::Requested))
                && reader.wanted.end > position
        };
        for reader in self.readers.iter_mut().flatten().filter(is_affected) {
            let position = position.max(reader.wanted.start);
            let count = match &reader.failure {
                // Sending the request has already tried every link.
                _ if phase == Phase::Requested => MAX_FAILURES,
                // A retry that starts from the beginning costs the whole body each time.
                Some(last) if position <= last.position || !can_resume => last.count + 1,
                _ => 1,
            };
            reader.failure = Some(ReaderFailure {
                position,
                error: error.clone(),
                count,
            });
        }
    }
}

/// How far a fetch runs ahead of its fastest reader.
const READ_AHEAD: u64 = 64 * 1024;
/// With less than this left, a fetch finishes, so that its connection can be reused.
const MIN_ABORT: u64 = 256 * 1024;
/// About as much as is lost in the socket buffers when a fast fetch is cut short.
pub(super) const MIN_SKIP: u64 = 4 << 20;
pub(super) const LINGER: Duration = Duration::from_secs(10);
