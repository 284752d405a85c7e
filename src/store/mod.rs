//! The cache: objects in memory and on disk.
//!
//! An [`Object`] is one version of one variant of a URL. Its [planner](fetch_planner) decides which
//! ranges are fetched. A [`Fill`] brings one range to the object's [`Reader`]s, and to each tier
//! whose policy admits it. The [in-flight table](inflight) lets concurrent misses share a request
//! before there is an object.
//!
//! Invariant: what is stored never exceeds the budgets. Locks are taken in this order: the memory
//! tier, an object's state, the disk's index.

mod body_reader;
mod chunk;
mod disk;
mod disk_lookup;
mod extents;
mod fetch_planner;
mod fill;
mod handover;
mod inflight;
mod memory;
mod memory_limit;
mod object;
mod object_ref;
mod pins;
mod planner_handles;
mod policy_items;
mod pricing;
mod purge;
mod purge_scope;
mod reader;
mod tiers;

use std::ops::Range;
use std::sync::Arc;

use http::HeaderMap;

pub use self::body_reader::{BodyError, BodyReader};
pub use self::chunk::Chunk;
pub use self::disk::DiskChange;
pub use self::disk::DiskUsage;
#[cfg(any(test, fuzzing))]
pub use self::disk::format::fuzz::{read_slice_file, sample_slice_file};
pub use self::extents::SLICE;
pub use self::fetch_planner::{Coverage, FetchTerms, WhenUnwanted};
pub use self::fill::Fill;
pub use self::fill::sink::{NotStored, StoreIn};
pub use self::inflight::{CoalesceKey, CoalesceRole, FetchGuard, FetchResult};
use self::memory::MemoryTier;
pub use self::memory::body_file::FileRange;
pub use self::memory_limit::{MemoryLimit, MemoryPermit, OutOfMemory};
pub use self::object::Object;
pub use self::object_ref::ObjectRef;
pub use self::pins::Footprint;
pub use self::planner_handles::FetchHandle;
use self::planner_handles::ReaderHandle;
pub use self::pricing::{PriceKey, PriceList};
pub use self::purge_scope::{PurgeMode, PurgeScope};
pub use self::reader::{PlannedFetch, Read, Reader};
pub use self::tiers::{Store, StoreUsage};
use crate::http_cache::StoredResponse;

/// A storable response whose headers have just arrived.
pub struct NewResponse<'a> {
    pub object: Arc<Object>,
    /// The headers of the request that it answers.
    pub request: &'a HeaderMap,
    /// How many variants its URL may have.
    pub max_variants: usize,
    pub body: NewBody,
}

/// The body of a response whose headers have just arrived.
pub struct NewBody {
    pub terms: FetchTerms,
    /// Whether the origin was asked for a range, and sent the whole body.
    pub ignored_range: bool,
    pub store_in: StoreIn,
    /// Whether its client can be sent a file, as the later ones then probably can too.
    pub for_sendfile: bool,
}

impl Store {
    /// All of `range` at once, if one slice in memory has it. This counts as a hit.
    pub fn read_at_once(
        &self,
        object: &Object,
        range: Range<u64>,
        takes_files: bool,
    ) -> Option<Chunk> {
        let mut state = object.state.lock();
        if let Some(body) = state.preloaded.take() {
            return Some(Chunk::Bytes(
                body.slice(range.start as usize..range.end as usize),
            ));
        }
        let (chunk, item) = state.extents.read(range.clone())?;
        drop(state);
        let is_usable = takes_files || matches!(chunk, Chunk::Bytes(_));
        (is_usable && chunk.len() as u64 == range.end - range.start).then(|| {
            self.hit(item);
            chunk
        })
    }

    /// Counts a hit that needed only the headers.
    pub fn touch(&self, object: &Object) {
        let state = object.state.lock();
        let first = state.extents.iter().next().map(|extent| extent.item);
        let disk = state.disk.clone();
        drop(state);
        match (first, disk) {
            (Some(item), _) => self.hit(item),
            (None, Some(disk)) => disk.touch(object.version),
            (None, None) => {}
        }
    }

    /// Indexes a new response in place of those that it outdates, wakes the requests that are
    /// waiting for it, and begins its fill. The reader is for the client that caused the fetch.
    pub fn insert(self: &Arc<Self>, guard: FetchGuard, new: NewResponse) -> (Fill, Reader) {
        let mut memory_tier = self.memory();
        let object = match guard.is_purged() {
            true => new.object.clone(),
            false => self.index(&mut memory_tier, &new),
        };
        let range = new.body.terms.range.clone();
        let reader = Reader::new(self, &object, range.clone());
        let ReaderHandle { planner, id } = &reader.handle;
        let fetch = planner.with(|planner, _| planner.add_fetch(*id, range.clone()));
        let fill = self.begin_fill(&mut memory_tier, FetchHandle::new(planner, fetch), new.body);
        drop(memory_tier);
        guard.publish_with_body(&object, || {
            Some(ReaderHandle::new(&object, range, &self.buffers))
        });
        (fill, reader)
    }

    /// Look-ups take no lock, so one may find [`Self::insert`] half done: the old version gone, or
    /// the new one without its fetch. A request that would fetch because of that calls this first.
    pub fn wait_for_insert(&self) {
        drop(self.memory());
    }

    /// Returns the object to fill. If the response is more of a version that is partly stored or
    /// still arriving, that is the existing object.
    fn index(&self, memory_tier: &mut MemoryTier, new: &NewResponse) -> Arc<Object> {
        let (object, head) = (&new.object, new.object.head());
        let whole = 0..head.length().unwrap_or(u64::MAX);
        let variants = memory_tier.index.variants(&object.key);
        let (outdated, others): (Vec<_>, Vec<_>) =
            (variants.iter()).partition(|old| head.replaces(&old.head(), new.request));
        let is_continued = |old: &&&Arc<Object>| {
            old.allowed_clients == object.allowed_clients
                && head.same_representation(&old.head())
                && (new.body.terms.range != whole || old.state.lock().fills > 0)
        };
        if let Some(&same) = outdated.iter().find(is_continued) {
            memory_tier.update_head(same, head);
            return same.clone();
        }
        let excess = (others.len() + 1).saturating_sub(new.max_variants);
        for old in outdated.into_iter().chain(others.into_iter().take(excess)) {
            memory_tier.remove_object(old);
        }
        // A version that was evicted from memory during the fetch is outdated too.
        if let Some(disk) = &self.disk
            && head.varies_by().next().is_none()
        {
            let versions = disk.versions(object.version.key);
            versions.into_iter().for_each(|old| disk.discard(old));
        }
        memory_tier.index.insert(object);
        object.clone()
    }

    /// Begins the fill for a fetch that the object's planner has started.
    pub fn extend(self: &Arc<Self>, fetch: FetchHandle, body: NewBody) -> Fill {
        let mut memory_tier = self.memory();
        memory_tier.reindex(&fetch.planner.object);
        self.begin_fill(&mut memory_tier, fetch, body)
    }

    fn begin_fill(
        self: &Arc<Self>,
        tier: &mut MemoryTier,
        fetch: FetchHandle,
        mut body: NewBody,
    ) -> Fill {
        let object = &fetch.planner.object;
        object.state.lock().ignores_ranges = body.ignored_range;
        body.terms.can_resume &= object.is_sliced();
        Fill::begin(
            self,
            tier,
            fetch,
            body.terms,
            body.store_in,
            body.for_sendfile,
        )
    }

    /// Stores the headers that the origin has updated, unless the URL was purged meanwhile.
    pub fn refresh(&self, guard: &FetchGuard, object: &Arc<Object>, mut head: Arc<StoredResponse>) {
        let mut memory_tier = self.memory();
        if let (None, Some(length)) = (head.length(), object.length()) {
            head = head.with_length(length).into();
        }
        if !guard.is_purged() {
            memory_tier.update_head(object, head);
        }
    }

    /// Takes an object out of the cache. Its readers can finish.
    pub fn remove(&self, object: &Arc<Object>) {
        self.memory().remove_object(object);
    }
}
