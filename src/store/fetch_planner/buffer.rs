//! The latest bytes of a fetch in progress, shared by all who read it.
//!
//! A slow reader holds nobody up: what it has not read is kept while there is memory to spare, and
//! after that it must find those bytes elsewhere.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::budget::BufferBudget;
use crate::store::body_reader::BodyError;
use crate::store::extents::SLICE;

pub struct Window {
    /// What the fetch is to bring. It ends at `u64::MAX` if the length is unknown.
    pub range: Range<u64>,
    state: Mutex<State>,
    arrived: Notify,
    cursor_moved: Notify,
    allowance: Arc<BufferBudget>,
}

struct State {
    /// Each with its position. Together they run from `start` to `end`.
    chunks: VecDeque<(u64, Bytes)>,
    start: u64,
    end: u64,
    /// The position of each cursor, by its slot.
    cursors: Vec<Option<u64>>,
    read_to: u64,
    ending: Option<Ending>,
}

/// Why nothing more will arrive.
#[derive(Clone)]
pub enum Ending {
    Complete { trailers: Option<HeaderMap> },
    Abandoned,
    Failed(BodyError),
}

impl From<BodyError> for Ending {
    fn from(failure: BodyError) -> Self {
        Self::Failed(failure)
    }
}

impl Window {
    /// A new window, and a cursor at its start.
    pub fn open(range: Range<u64>, allowance: Arc<BufferBudget>) -> (Arc<Self>, Cursor) {
        let window = Arc::new(Self {
            state: Mutex::new(State {
                chunks: VecDeque::new(),
                start: range.start,
                end: range.start,
                cursors: Vec::new(),
                read_to: range.start,
                ending: None,
            }),
            range,
            arrived: Notify::new(),
            cursor_moved: Notify::new(),
            allowance,
        });
        let cursor = Cursor::new(window.clone(), window.range.start);
        (window, cursor)
    }

    /// Hands `chunk` to the readers. What lies past `keep_from` stays, read or not.
    pub fn push(&self, chunk: Bytes, keep_from: u64) {
        let mut state = self.state.lock();
        let length = chunk.len() as u64;
        let position = state.end;
        state.end += length;
        match state.chunks.back_mut() {
            // Each chunk pins the buffer that it was read into, so tiny ones must not pile up.
            Some((_, last)) if last.len() + chunk.len() <= TINY => {
                *last = [&last[..], &chunk[..]].concat().into();
            }
            _ => state.chunks.push_back((position, chunk)),
        }
        self.allowance.take(length);
        self.trim(&mut state, keep_from);
        drop(state);
        self.arrived.notify_waiters();
    }

    fn trim(&self, state: &mut State, keep_from: u64) {
        let positions = || state.cursors.iter().flatten().copied();
        let fastest = positions().max().unwrap_or(state.end);
        let slowest = positions().filter(|&at| at >= state.start).min();
        while let Some((position, chunk)) = state.chunks.front() {
            let length = chunk.len() as u64;
            let next = position + length;
            let size = state.end - state.start;
            let keep = if slowest.is_some_and(|slowest| slowest < next) {
                size <= FOR_LAGGARDS || !self.allowance.is_spent()
            } else {
                size <= FOR_LATECOMERS && self.allowance.is_plentiful()
            };
            if keep || next > fastest.min(keep_from) {
                break;
            }
            self.allowance.release(length);
            state.chunks.pop_front();
            state.start = next;
        }
    }

    /// When memory is short, lets go of what was gathered for a tier and lies before `keep_from`.
    /// A reader who has not got that far finds it in the tier.
    pub fn shed(&self, keep_from: u64) {
        let mut state = self.state.lock();
        let is_gathered = |(at, chunk): &mut (u64, Bytes)| *at + chunk.len() as u64 <= keep_from;
        while self.allowance.is_spent()
            && let Some((at, chunk)) = state.chunks.pop_front_if(is_gathered)
        {
            self.allowance.release(chunk.len() as u64);
            state.start = at + chunk.len() as u64;
        }
    }

    /// All from `start` on, followed by `rest`, in an allocation of just that size.
    pub fn copy_from(&self, start: u64, rest: &[u8]) -> Bytes {
        let state = self.state.lock();
        let mut copy = Vec::with_capacity((state.end - start) as usize + rest.len());
        for (position, chunk) in &state.chunks {
            let skip = start.saturating_sub(*position) as usize;
            copy.extend_from_slice(chunk.get(skip..).unwrap_or_default());
        }
        copy.extend_from_slice(rest);
        copy.into()
    }

    pub fn close(&self, ending: Ending) {
        self.state.lock().ending.get_or_insert(ending);
        self.arrived.notify_waiters();
    }

    /// Waits until a reader is near the end, and says so; or until none is left.
    pub async fn wanted(&self) -> bool {
        loop {
            {
                let ahead = if self.allowance.is_overdrawn() {
                    1
                } else {
                    READ_AHEAD
                };
                let state = self.state.lock();
                match state.cursors.iter().flatten().max() {
                    None => return false,
                    Some(&fastest) if state.end < fastest.saturating_add(ahead) => {
                        return true;
                    }
                    Some(_) => {}
                }
            }
            self.cursor_moved.notified().await;
        }
    }

    pub fn has_reader_behind_by(&self, distance: &Range<u64>) -> bool {
        let state = self.state.lock();
        let mut positions = state.cursors.iter().flatten();
        positions.any(|&at| distance.contains(&state.end.saturating_sub(at)))
    }

    pub async fn until_no_reader_behind_by(&self, distance: &Range<u64>) {
        while self.has_reader_behind_by(distance) {
            self.cursor_moved.notified().await;
        }
    }

    /// Waits until no reader is left.
    pub async fn deserted(&self) {
        while self.state.lock().has_readers() {
            self.cursor_moved.notified().await;
        }
    }

    /// The bytes that arrived, and that nobody has read or is left to read.
    pub fn unread(&self) -> u64 {
        let state = self.state.lock();
        match state.has_readers() {
            true => 0,
            false => state.end.saturating_sub(state.read_to),
        }
    }

    /// How far a new reader at `position` could go, if the bytes there are here or nearly so.
    pub fn reach_from(&self, position: u64) -> Option<u64> {
        let state = self.state.lock();
        let (near, reach) = match state.ending {
            Some(_) => (state.end, state.end),
            None => (state.end.saturating_add(SLICE), self.range.end),
        };
        (state.start..near.min(reach))
            .contains(&position)
            .then_some(reach)
    }
}

impl State {
    fn has_readers(&self) -> bool {
        self.cursors.iter().any(Option::is_some)
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        let state = self.state.get_mut();
        let size = state.end - state.start;
        self.allowance.release(size);
    }
}

/// A reader's place in a window. The fetch goes on for as long as there is one.
pub struct Cursor {
    window: Arc<Window>,
    slot: usize,
}

/// What a window has at some position.
pub enum Peek {
    Data(Bytes),
    Coming,
    /// The window has moved past it, or begins after it.
    Behind,
    Ended(Ending),
}

impl Cursor {
    pub fn new(window: Arc<Window>, position: u64) -> Self {
        let mut state = window.state.lock();
        let free = state.cursors.iter().position(Option::is_none);
        let slot = free.unwrap_or_else(|| {
            state.cursors.push(None);
            state.cursors.len() - 1
        });
        state.cursors[slot] = Some(position.max(window.range.start));
        drop(state);
        window.cursor_moved.notify_one();
        Self { window, slot }
    }

    /// Another cursor, at the start of the same window.
    pub fn bookmark(&self) -> Self {
        Self::new(self.window.clone(), self.window.range.start)
    }

    /// Moves to `position`, and looks at what is there.
    pub fn peek(&self, position: u64) -> Peek {
        let window = &self.window;
        let mut state = window.state.lock();
        state.cursors[self.slot] = Some(position.max(window.range.start));
        window.cursor_moved.notify_one();
        if position < state.start {
            return Peek::Behind;
        }
        if position >= state.end {
            return state.ending.clone().map_or(Peek::Coming, Peek::Ended);
        }
        let index = state.chunks.partition_point(|(at, _)| *at <= position) - 1;
        let (at, chunk) = &state.chunks[index];
        let data = chunk.slice((position - at) as usize..);
        state.read_to = state.read_to.max(position + data.len() as u64);
        Peek::Data(data)
    }

    /// Waits until the byte at `position` has arrived, or never will.
    pub async fn arrival(&self, position: u64) {
        loop {
            let arrived = self.window.arrived.notified();
            {
                let state = self.window.state.lock();
                if state.end > position || state.ending.is_some() {
                    return;
                }
            }
            arrived.await;
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        self.window.state.lock().cursors[self.slot] = None;
        self.window.cursor_moved.notify_one();
    }
}

/// How far a fetch runs ahead of its fastest reader.
const READ_AHEAD: u64 = 64 * 1024;
/// Kept for slower readers even when the allowance is spent.
const FOR_LAGGARDS: u64 = 512 * 1024;
/// Kept, while there is plenty, for readers who have not come yet.
const FOR_LATECOMERS: u64 = 4 * SLICE;
const TINY: usize = 4096;
