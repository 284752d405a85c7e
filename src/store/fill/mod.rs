//! Moves one response body into a window for its readers, and on to the tiers that keep it.
//!
//! Invariant: a slice is kept before any reader sees its last byte, so a client that has a body
//! whole will find it stored.

mod disk_sink;
pub mod memory_sink;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use self::disk_sink::DiskSink;
use self::memory_sink::{MemorySink, NotStored, StoreIn};
use super::body_reader::BodyReader;
use super::extents::slice_end;
use super::fetch_planner::buffer::{Cursor, Ending, Window};
use super::fetch_planner::pacing::Pace;
use super::memory::MemoryTier;
use super::object::Object;
use super::tiers::Store;

pub struct Fill {
    store: Arc<Store>,
    object: Arc<Object>,
    window: Arc<Window>,
    position: u64,
    keeper: MemorySink,
    spill: Option<DiskSink>,
    /// Whether memory may give up the start of the body before the end has come.
    outgrows_memory: bool,
    is_over: bool,
}

/// A fill that is ready to run.
pub struct Filling {
    pub object: Arc<Object>,
    pub fill: Fill,
    pub cursor: Cursor,
    /// What becomes of its first slice.
    pub kept: Result<(), NotStored>,
}

#[derive(Debug, thiserror::Error)]
#[error("the origin sent more or fewer bytes than the range that it announced")]
struct WrongLength;

impl Fill {
    /// Prepares to bring `range` of `object`, which ends at `u64::MAX` if the length is unknown.
    pub(in crate::store) fn begin(
        store: &Arc<Store>,
        memory_tier: &mut MemoryTier,
        object: Arc<Object>,
        range: Range<u64>,
        store_in: StoreIn,
    ) -> Filling {
        let (window, cursor) = Window::open(range.clone(), store.buffers.clone());
        {
            let mut state = object.state.lock();
            state.fills += 1;
            state.windows.retain(|window| window.strong_count() > 0);
            state.windows.push(Arc::downgrade(&window));
        }
        let mut keeper = MemorySink::new(object.clone(), range.start);
        let disk = store.disk.clone().filter(|_| store_in == StoreIn::Both);
        let mut spill = disk.map(|disk| DiskSink::new(disk, object.clone(), range.start));
        let in_memory = if store_in == StoreIn::Neither {
            keeper.decided_to = u64::MAX;
            Err(NotStored::HeldElsewhere)
        } else {
            keeper.decide(memory_tier, range.clone())
        };
        let on_disk = spill
            .as_mut()
            .map(|spill| spill.decide(range.clone(), true));
        let fill = Self {
            store: store.clone(),
            object: object.clone(),
            position: range.start,
            window,
            keeper,
            spill,
            outgrows_memory: range.end - range.start > memory_tier.settings.memory / 2,
            is_over: false,
        };
        Filling {
            object,
            fill,
            cursor,
            kept: in_memory.or_else(|why| on_disk.unwrap_or(Err(why))),
        }
    }

    /// Runs to the end of the body, or until it is no longer wanted. Returns the number of bytes
    /// that were bought and that nobody read.
    pub async fn run(mut self, mut source: BodyReader) -> u64 {
        match self.pump(&mut source).await {
            Ok(last) => self.finish(
                last,
                Ending::Complete {
                    trailers: source.trailers,
                },
            ),
            Err(ending) => self.finish(Bytes::new(), ending),
        }
        self.window.unread()
    }

    /// Publishes all but the last piece, which it returns once the body has ended as announced.
    async fn pump(&mut self, source: &mut BodyReader) -> Result<Bytes, Ending> {
        let (end, mut pace) = (self.window.range.end, Pace::default());
        while self.position < end {
            if !self.while_wanted(source.has_more()).await?? {
                return match end {
                    u64::MAX => Ok(Bytes::new()),
                    _ => Err(self.lied_to()),
                };
            }
            self.decide().await;
            if self.is_fleeting() {
                pace.wait(&self.window, self.position).await;
            }
            let for_memory = slice_end(self.position).min(self.keeper.decided_to);
            let for_disk = self
                .spill
                .as_ref()
                .map_or(u64::MAX, |spill| spill.decided_to);
            let piece = source.take(for_memory.min(for_disk) - self.position);
            let reached = self.position + piece.len() as u64;
            let gathered_from = self.gathering_from();
            self.keeper.make_room(&self.store.memory, reached);
            if reached == end {
                return self.at_end(source, piece).await;
            }
            if reached == for_memory {
                self.keeper.seal(&self.window, &piece);
            }
            let is_due = reached == for_disk || self.is_hoarding(reached);
            if let Some(spill) = self.spill.as_mut().filter(|_| is_due) {
                spill.seal(&self.window, &piece);
            }
            if gathered_from != self.gathering_from() {
                (self.window).shed(self.gathering_from().unwrap_or(self.position));
            }
            self.publish(piece);
        }
        self.at_end(source, Bytes::new()).await
    }

    /// Asks each tier that has not said what it will do with the next byte. Only the answers for
    /// the first slice are reported.
    async fn decide(&mut self) {
        let rest = self.position..self.window.range.end;
        if self.keeper.decided_to == rest.start {
            let _ = self.keeper.decide(&mut self.store.memory(), rest.clone());
        }
        if let Some(spill) = self
            .spill
            .as_mut()
            .filter(|spill| spill.decided_to == rest.start)
        {
            spill.disk.wait_for_backlog().await;
            let _ = spill.decide(rest, false);
        }
    }

    /// Whether a reader who falls behind now may find the bytes in neither tier.
    fn is_fleeting(&self) -> bool {
        self.gathering_for_disk().is_none()
            && (self.outgrows_memory || self.keeper.gathering_from().is_none())
    }

    /// What is gathered for the disk alone is outside the memory budget. When many fills do so at
    /// once, they write shorter slices.
    fn is_hoarding(&self, reached: u64) -> bool {
        let gathered = self.gathering_for_disk().map(|start| reached - start);
        gathered.is_some_and(|gathered| gathered >= SHORT_SLICE)
            && self.keeper.gathering_from().is_none()
            && self.store.buffers.is_overdrawn()
    }

    async fn at_end(&self, source: &mut BodyReader, last: Bytes) -> Result<Bytes, Ending> {
        match source.has_more().await? {
            true => Err(self.lied_to()),
            false => Ok(last),
        }
    }

    /// A slice that is being kept is finished in any case. Otherwise the readers set the pace.
    async fn while_wanted<T>(&self, work: impl Future<Output = T>) -> Result<T, Ending> {
        let is_begun = |start| start < self.position || self.position == self.window.range.start;
        if self.gathering_from().is_some_and(is_begun) {
            return Ok(work.await);
        }
        if !self.window.wanted().await {
            return Err(Ending::Abandoned);
        }
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = self.window.deserted() => Err(Ending::Abandoned),
        }
    }

    fn gathering_from(&self) -> Option<u64> {
        self.keeper
            .gathering_from()
            .into_iter()
            .chain(self.gathering_for_disk())
            .min()
    }

    fn gathering_for_disk(&self) -> Option<u64> {
        self.spill.as_ref().and_then(DiskSink::gathering_from)
    }

    fn publish(&mut self, piece: Bytes) {
        self.position += piece.len() as u64;
        self.window
            .push(piece, self.gathering_from().unwrap_or(u64::MAX));
    }

    fn finish(&mut self, last: Bytes, ending: Ending) {
        self.is_over = true;
        let was_gathering = self.gathering_from().is_some();
        let end = self.position + last.len() as u64;
        let is_complete = matches!(ending, Ending::Complete { .. });
        self.keeper.seal(&self.window, &last);
        if is_complete && self.window.range.end == u64::MAX {
            self.object.state.lock().length = Some(end);
            let mut memory_tier = self.store.memory();
            memory_tier.record_late_miss(&self.object, end);
            memory_tier.update_head(&self.object, self.object.head().with_length(end).into());
        }
        if let Some(spill) = &mut self.spill {
            spill.seal(&self.window, &last);
            if self.object.length().is_none() {
                spill.disk.discard(self.object.version);
            }
        }
        let mut memory_tier = self.store.memory();
        self.keeper.finish(&mut memory_tier, end, is_complete);
        self.object.state.lock().fills -= 1;
        memory_tier.collect(&self.object);
        drop(memory_tier);

        if was_gathering && is_complete {
            self.window.shed(self.position);
        }
        if !last.is_empty() {
            self.publish(last);
        }
        self.window.close(ending);
    }

    /// Nothing that such an origin sent can be trusted to be where it said.
    fn lied_to(&self) -> Ending {
        self.store.memory().remove_object(&self.object);
        Ending::Failed(Arc::new(WrongLength))
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        if !self.is_over {
            self.finish(Bytes::new(), Ending::Abandoned);
        }
    }
}

const SHORT_SLICE: u64 = 128 * 1024;
