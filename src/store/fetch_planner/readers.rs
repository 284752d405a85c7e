//! Tells each reader where its next bytes are, and starts a fetch if they are nowhere.

use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::HeaderMap;

use super::state::{
    Fetch, FetchId, FetchPlanner, MAX_FAILURES, ObjectFacts, Phase, ReaderId, ReaderState, Resume,
};
use crate::store::body_reader::BodyError;

pub enum ReadStep {
    /// Bytes from the reader's position on, out of a fetch's buffer.
    Buffered(Bytes),
    /// A tier has the next byte.
    Stored,
    /// Ask again when a fetch has made progress, or at `until`.
    Wait {
        until: Option<Instant>,
    },
    /// Request `range`, and report the response or the failure under `id`.
    Fetch {
        id: FetchId,
        range: Range<u64>,
        /// Set if this is a retry.
        failure: Option<BodyError>,
    },
    /// The bytes are gone, and no validator could join another response to this object.
    Refetch {
        failure: Option<BodyError>,
    },
    Failed(BodyError),
    End {
        trailers: Option<HeaderMap>,
    },
}

/// Where the bytes of a range are. The worst case among them counts.
#[derive(Clone, Copy, Debug, Eq, Ord, PartialEq, PartialOrd)]
pub enum Coverage {
    Stored,
    Arriving,
    Missing,
}

impl FetchPlanner {
    pub fn add_reader(&mut self, wanted: Range<u64>, object: &impl ObjectFacts) -> ReaderId {
        let free = self.readers.iter().position(Option::is_none);
        let id = ReaderId(free.unwrap_or(self.readers.len()));
        if free.is_none() {
            self.readers.push(None);
        }
        self.readers[id.0] = Some(ReaderState {
            wanted: wanted.clone(),
            started: None,
            awaits: None,
            waiting_since: None,
            failure: None,
            fetched: 0,
            is_for_cluster: false,
        });
        self.seek(id, wanted, object);
        id
    }

    /// Sets the range of a reader that has read nothing yet.
    pub fn seek(&mut self, id: ReaderId, wanted: Range<u64>, object: &impl ObjectFacts) {
        // An unwanted fetch stops, so the reader must be counted before its first read.
        let start = wanted.start;
        let is_missing = |_: &FetchId| object.stored_until(start..start + 1) == start;
        let awaits = self.fetch_for(start, object, false).map(|fetch| fetch.id);
        let reader = self.reader_mut(id);
        (reader.wanted, reader.awaits) = (wanted, awaits.filter(is_missing));
    }

    pub fn mark_for_cluster(&mut self, id: ReaderId) {
        self.reader_mut(id).is_for_cluster = true;
    }

    pub fn remove_reader(&mut self, id: ReaderId) {
        self.readers[id.0] = None;
        while self.readers.pop_if(|reader| reader.is_none()).is_some() {}
        self.drop_unused_buffers();
    }

    /// Counts bytes against the reader that started a fetch. Call it before they are stored, or the
    /// reader could finish from a tier, and take them for a saving.
    pub fn count_fetched(&mut self, id: FetchId, bytes: u64) {
        let mut readers = self.readers.iter_mut().flatten();
        if let Some(starter) = readers.find(|reader| reader.started == Some(id)) {
            starter.fetched += bytes;
        }
    }

    /// How many bytes have been fetched because of this reader.
    pub fn fetched_for(&self, id: ReaderId) -> u64 {
        self.reader(id).fetched
    }

    /// The next step for a reader that has read up to `position`. It waits at most `join_timeout`
    /// for the headers of a request that was made for another reader.
    pub fn next_read(
        &mut self,
        id: ReaderId,
        position: u64,
        object: &impl ObjectFacts,
        (now, join_timeout): (Instant, Duration),
    ) -> ReadStep {
        self.advance(id, position);
        let end = self.reader(id).wanted.end;
        if position >= end.min(object.length().unwrap_or(u64::MAX)) {
            let trailers = self.trailers.clone().filter(|_| end == u64::MAX);
            return ReadStep::End { trailers };
        }
        // Bytes move from a buffer to the tiers and never back, so they are sought in that order.
        for fetch in &mut self.fetches {
            if let Some(data) = fetch.buffer.read(position) {
                fetch.read_to = fetch.read_to.max(end.min(position + data.len() as u64));
                return ReadStep::Buffered(data);
            }
        }
        let stored_until = object.stored_until(position..position + 1);
        if stored_until > position {
            let has_reached =
                |it: &&mut Fetch| it.terms.range.start <= position && position <= it.position();
            for fetch in self.fetches.iter_mut().filter(has_reached) {
                fetch.read_to = fetch.read_to.max(end.min(stored_until));
            }
            return ReadStep::Stored;
        }
        self.wait_or_fetch(id, position, object, (now, join_timeout))
    }

    /// The step that gets the first missing bytes of the reader's range under way, however far
    /// ahead they are. `None` if no byte is missing.
    pub fn plan_first_gap(
        &mut self,
        id: ReaderId,
        object: &impl ObjectFacts,
        clock: (Instant, Duration),
    ) -> Option<ReadStep> {
        let wanted = self.reader(id).wanted.clone();
        let (position, coverage) = self.first_missing(wanted, object);
        (coverage == Coverage::Missing).then(|| self.wait_or_fetch(id, position, object, clock))
    }

    /// Bytes count as arriving only once their response's headers have confirmed the version.
    pub fn coverage(&self, wanted: Range<u64>, object: &impl ObjectFacts) -> Coverage {
        self.first_missing(wanted, object).1
    }

    fn first_missing(&self, wanted: Range<u64>, object: &impl ObjectFacts) -> (u64, Coverage) {
        let end = wanted.end.min(object.length().unwrap_or(u64::MAX));
        let (mut position, mut coverage) = (wanted.start, Coverage::Stored);
        loop {
            position = object.stored_until(position..end);
            if position >= end {
                return (end, coverage);
            }
            let has_it = |fetch: &&Fetch| fetch.buffer.range().contains(&position);
            let source = (self.fetches.iter().find(has_it))
                .or_else(|| self.fetch_for(position, object, false))
                .filter(|fetch| fetch.phase != Phase::Requested);
            let Some(fetch) = source else {
                return (position, Coverage::Missing);
            };
            (position, coverage) = (fetch.limit(), Coverage::Arriving);
        }
    }

    fn advance(&mut self, id: ReaderId, position: u64) {
        let reader = self.reader_mut(id);
        let read = std::mem::replace(&mut reader.wanted.start, position)..position;
        if read.is_empty() {
            return;
        }
        (reader.awaits, reader.waiting_since) = (None, None);
        let is_passed = |it: &Fetch| read.start < it.position() && it.position() <= read.end;
        if (self.fetches.iter()).any(|fetch| fetch.phase == Phase::Ended && is_passed(fetch)) {
            self.drop_unused_buffers();
        }
    }

    /// The byte at `position` is neither stored nor buffered.
    fn wait_or_fetch(
        &mut self,
        id: ReaderId,
        position: u64,
        object: &impl ObjectFacts,
        (now, join_timeout): (Instant, Duration),
    ) -> ReadStep {
        let since = *self.reader_mut(id).waiting_since.get_or_insert(now);
        let ReaderState {
            started,
            is_for_cluster,
            ..
        } = *self.reader(id);
        let is_own = |fetch: &&Fetch| Some(fetch.id) == started && fetch.will_bring(position);
        let awaited = match self.fetches.iter().find(is_own) {
            Some(own) => Some((own.id, None)),
            None => self
                .fetch_for(position, object, is_for_cluster)
                .map(|fetch| {
                    let timeout = fetch.wait_timeout(position, object.resume(), join_timeout);
                    (fetch.id, timeout.and_then(|it| since.checked_add(it)))
                }),
        };
        let awaited = awaited.filter(|(_, until)| until.is_none_or(|until| now < until));
        let reader = self.reader_mut(id);
        reader.awaits = awaited.map(|(fetch, _)| fetch);
        if let Some((_, until)) = awaited {
            return ReadStep::Wait { until };
        }

        let failure = (reader.failure.as_ref()).filter(|failure| failure.position <= position);
        if let Some(failure) = failure.filter(|failure| failure.count >= MAX_FAILURES) {
            return ReadStep::Failed(failure.error.clone());
        }
        let (failure, end) = (failure.map(|it| it.error.clone()), reader.wanted.end);
        let (Some(length), false) = (object.length(), object.resume() == Resume::Never) else {
            return ReadStep::Refetch { failure };
        };
        let range = position..self.gap_end(position..end.min(length), object);
        let id = self.add_fetch(id, range.clone());
        ReadStep::Fetch { id, range, failure }
    }

    /// The nearest fetch that is worth waiting for, to get the byte at `position`.
    fn fetch_for(
        &self,
        position: u64,
        object: &impl ObjectFacts,
        is_for_cluster: bool,
    ) -> Option<&Fetch> {
        let is_worth_waiting_for = |fetch: &&Fetch| match (object.resume(), fetch.phase) {
            _ if is_for_cluster && fetch.terms.is_from_cluster => false,
            (Resume::ByRange, _) => {
                // The bytes on the way must be stored, or slower readers would lose them.
                let reach = fetch.retention.clamp(NEAR, MAX_SEEK);
                fetch.will_bring(position) && position - fetch.position() < reach
            }
            // The response may turn out to be the whole body.
            (_, Phase::Requested) => true,
            _ => fetch.will_bring(position),
        };
        let candidates = self.fetches.iter().filter(is_worth_waiting_for);
        candidates.max_by_key(|fetch| (fetch.phase == Phase::Receiving, fetch.position()))
    }

    /// Where a request for `wanted`, whose start is missing, should end.
    fn gap_end(&self, wanted: Range<u64>, object: &impl ObjectFacts) -> u64 {
        let fetched_from = (self.fetches.iter())
            .filter(|fetch| fetch.buffer.range().start == fetch.terms.range.start)
            .map(|fetch| fetch.terms.range.start)
            .filter(|&start| start > wanted.start);
        // A reader that is already waiting further on will fetch from there itself.
        let awaited_from = (self.readers.iter().flatten())
            .filter(|reader| reader.awaits.is_some() && object.resume() == Resume::ByRange)
            .map(|reader| reader.wanted.start)
            .filter(|&start| start > wanted.start.saturating_add(NEAR));
        let end = fetched_from.chain(awaited_from).fold(wanted.end, u64::min);

        let next = |&position: &u64| object.next_stored(position).filter(|&start| start < end);
        let stored_from = std::iter::successors(next(&wanted.start), next).find(|&start| {
            let enough = start.saturating_add(WORTH_A_REQUEST).min(end);
            object.stored_until(start..enough) >= enough
        });
        stored_from.unwrap_or(end)
    }
}

impl Fetch {
    fn will_bring(&self, position: u64) -> bool {
        (self.position()..self.limit()).contains(&position)
    }

    /// How long a reader at `position` waits for this fetch before it starts its own.
    fn wait_timeout(&self, position: u64, resume: Resume, join: Duration) -> Option<Duration> {
        let is_far = position.saturating_sub(self.position()) >= NEAR;
        match self.phase {
            _ if is_far && resume == Resume::ByRange => Some(SEEK_TIMEOUT),
            Phase::Requested => Some(join),
            _ => None,
        }
    }
}

/// A reader always waits for a fetch that is less than this far behind it.
pub(super) const NEAR: u64 = 1 << 20;
/// Up to this far, it waits for [`SEEK_TIMEOUT`] first. Cutting a fast fetch short wastes the
/// megabytes in its socket buffers, and a fast fetch arrives within that time. Cutting a slow one
/// short wastes little.
const MAX_SEEK: u64 = 64 << 20;
const SEEK_TIMEOUT: Duration = Duration::from_secs(1);
/// A shorter run of stored bytes costs less to fetch again than another request does.
pub(super) const WORTH_A_REQUEST: u64 = 64 * 1024;
