//! Moves one response body into a window for its readers, and into the parts that are admitted.
//!
//! Invariants: room is claimed before the bytes that fill it are kept, so the budget is hard.
//! A slice is in its part before any reader sees its last byte, so a client that has a body
//! whole will find it stored.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use super::Store;
use super::inventory::{Claim, Inventory};
use super::object::Object;
use super::parts::{Part, SLICE, slice_end};
use super::source::Source;
use super::window::{Cursor, Ending, Window};
use crate::policy::Refusal;

pub struct Fill {
    store: Arc<Store>,
    object: Arc<Object>,
    window: Arc<Window>,
    position: u64,
    /// Up to here, it is settled whether the bytes are kept.
    decided_to: u64,
    keeping: Option<Keeping>,
    is_over: bool,
}

struct Keeping {
    claim: Claim,
    /// Where the slice that is being gathered starts.
    slice_start: u64,
    /// The bytes that the policy is charging for.
    charged: u64,
}

/// Why a storable response is not kept.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum NotKept {
    Refused(Refusal),
    Purged,
}

impl NotKept {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Refused(Refusal::TooLarge) => "too-large",
            Self::Refused(Refusal::Free) => "free",
            Self::Refused(Refusal::NotWorthIt) => "not-worth-it",
            Self::Purged => "purged",
        }
    }
}

/// A fill that is ready to run.
pub struct Filling {
    pub object: Arc<Object>,
    pub fill: Fill,
    pub cursor: Cursor,
    /// What becomes of its first slice.
    pub kept: Result<(), NotKept>,
}

#[derive(Debug, thiserror::Error)]
#[error("the origin sent more or fewer bytes than the range that it announced")]
struct WrongLength;

impl Fill {
    /// Prepares to bring `range` of `object`, which ends at `u64::MAX` if the length is unknown.
    pub(super) fn begin(
        store: &Arc<Store>,
        inventory: &mut Inventory,
        object: Arc<Object>,
        range: Range<u64>,
    ) -> Filling {
        let (window, cursor) = Window::open(range, store.allowance.clone());
        {
            let mut content = object.content.lock();
            content.fills += 1;
            content.windows.retain(|window| window.strong_count() > 0);
            content.windows.push(Arc::downgrade(&window));
        }
        let mut fill = Self {
            store: store.clone(),
            object: object.clone(),
            position: window.range.start,
            decided_to: window.range.start,
            window,
            keeping: None,
            is_over: false,
        };
        let kept = fill.decide(inventory);
        Filling {
            object,
            fill,
            cursor,
            kept,
        }
    }

    /// Runs to the end of the body, or until it is no longer wanted. Returns the number of bytes
    /// that were bought and that nobody read.
    pub async fn run(mut self, mut source: Source) -> u64 {
        let (last, ending) = match self.pump(&mut source).await {
            Ok(last) => {
                let trailers = source.trailers.take();
                (last, Ending::Complete { trailers })
            }
            Err(ending) => (Bytes::new(), ending),
        };
        self.finish(last, ending);
        self.window.unread()
    }

    /// Publishes all but the last piece, which it returns once the body has ended as announced.
    async fn pump(&mut self, source: &mut Source) -> Result<Bytes, Ending> {
        let end = self.window.range.end;
        while self.position < end {
            if !self.while_wanted(source.has_more()).await?? {
                return match end {
                    u64::MAX => Ok(Bytes::new()),
                    _ => Err(self.lied_to()),
                };
            }
            if self.position == self.decided_to {
                // The outcome is noted in `keeping`; only that of the first slice is reported.
                let _ = self.decide(&mut self.store.clone().inventory());
            }
            let limit = slice_end(self.position).min(self.decided_to);
            let piece = source.take(limit - self.position);
            let reached = self.position + piece.len() as u64;
            self.make_room(reached);
            if reached == end {
                return self.at_end(source, piece).await;
            }
            if reached == limit {
                self.seal(&piece);
            }
            self.publish(piece);
        }
        self.at_end(source, Bytes::new()).await
    }

    async fn at_end(&self, source: &mut Source, last: Bytes) -> Result<Bytes, Ending> {
        match source.has_more().await? {
            true => Err(self.lied_to()),
            false => Ok(last),
        }
    }

    /// A slice that is being kept is finished in any case. Otherwise the readers set the pace.
    async fn while_wanted<T>(&self, work: impl Future<Output = T>) -> Result<T, Ending> {
        let is_mid_slice = self.keeping.as_ref().is_some_and(|keeping| {
            keeping.slice_start < self.position || self.position == self.window.range.start
        });
        if is_mid_slice {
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

    /// Settles whether the bytes from `position` on are kept.
    fn decide(&mut self, inventory: &mut Inventory) -> Result<(), NotKept> {
        let mut wanted = self.position..self.window.range.end;
        if self.object.is_sliced() {
            wanted.end = wanted.end.min(slice_end(wanted.start));
        }
        let (listed, vacancy) = {
            let content = self.object.content.lock();
            (content.listed, content.parts.vacancy(wanted.clone()))
        };
        if !listed {
            self.decided_to = self.window.range.end;
            return Err(NotKept::Purged);
        }
        let room = match vacancy {
            Ok(room) => room,
            Err(held_to) => {
                self.decided_to = held_to.min(wanted.end);
                return Ok(());
            }
        };
        self.decided_to = room.end;
        let charged = match room.end {
            u64::MAX => FIRST_GUESS,
            end => end - room.start,
        };
        let claim = inventory.claim(&self.object, room, charged);
        self.keeping = claim.ok().map(|claim| Keeping {
            claim,
            slice_start: self.position,
            charged,
        });
        claim.map(drop).map_err(NotKept::Refused)
    }

    /// Makes sure that the part is still there, and is charged for the bytes up to `reached`.
    fn make_room(&mut self, reached: u64) {
        let Some(keeping) = &mut self.keeping else {
            return;
        };
        let (claim, needed) = (keeping.claim, reached - keeping.claim.start);
        if needed > keeping.charged {
            keeping.charged = needed.next_power_of_two().min(needed + SLICE);
            let charged = keeping.charged;
            let mut inventory = self.store.inventory();
            // A body that may never end must not push everything else out.
            let is_endless = needed > (inventory.settings.memory / 4).max(16 * SLICE);
            match self.with_part(claim, |_| ()) {
                Some(()) if is_endless => inventory.release(claim.item),
                Some(()) => inventory.resize(claim.item, charged),
                None => {}
            }
        }
        if self.with_part(claim, |_| ()).is_none() {
            self.keeping = None;
        }
    }

    /// Moves the slice that ends with `last` into the part.
    fn seal(&mut self, last: &[u8]) {
        let Some(mut keeping) = self.keeping.take() else {
            return;
        };
        let slice = self.window.copy_from(keeping.slice_start, last);
        keeping.slice_start += slice.len() as u64;
        if !slice.is_empty() {
            self.with_part(keeping.claim, |part| part.push(slice));
        }
        self.keeping = Some(keeping).filter(|keeping| keeping.slice_start < self.decided_to);
    }

    fn publish(&mut self, piece: Bytes) {
        self.position += piece.len() as u64;
        let keep_from = self.keeping.as_ref().map(|keeping| keeping.slice_start);
        self.window.push(piece, keep_from.unwrap_or(u64::MAX));
    }

    fn finish(&mut self, last: Bytes, ending: Ending) {
        self.is_over = true;
        self.seal(&last);
        let unfilled = self.keeping.take();
        let end = self.position + last.len() as u64;
        let is_complete = matches!(ending, Ending::Complete { .. });

        let store = self.store.clone();
        let mut inventory = store.inventory();
        if is_complete && self.window.range.end == u64::MAX {
            self.object.content.lock().length = Some(end);
            let head = self.object.head().with_length(end);
            inventory.rewrite_head(&self.object, Arc::new(head));
        }
        if let Some(Keeping { claim, .. }) = unfilled {
            // Part of a body can serve ranges, and be completed, only if the whole has a length.
            let is_useful = is_complete || (end > claim.start && self.object.length().is_some());
            match self.with_part(claim, |part| part.room.end = end) {
                Some(()) if is_useful => inventory.resize(claim.item, end - claim.start),
                Some(()) => inventory.release(claim.item),
                None => {}
            }
        }
        self.object.content.lock().fills -= 1;
        inventory.tidy(&self.object);
        drop(inventory);

        if !last.is_empty() {
            self.publish(last);
        }
        self.window.close(ending);
    }

    /// Nothing that such an origin sent can be trusted to be where it said.
    fn lied_to(&self) -> Ending {
        self.store.inventory().retire(&self.object);
        Ending::Failed(Arc::new(WrongLength))
    }

    fn with_part<T>(&self, claim: Claim, change: impl FnOnce(&mut Part) -> T) -> Option<T> {
        let mut content = self.object.content.lock();
        let part = content.parts.starting_at(claim.start)?;
        (part.serial == claim.serial).then(|| change(part))
    }
}

impl Drop for Fill {
    fn drop(&mut self) {
        if !self.is_over {
            self.finish(Bytes::new(), Ending::Abandoned);
        }
    }
}

/// What a body of unknown length is taken to weigh when it asks for admission.
const FIRST_GUESS: u64 = 8 * 1024;
