//! Objects in memory and on disk: one fill, many readers.
//!
//! An [`Object`] is one version of one variant. A fill brings a range of its body through a
//! window that all its [`Reader`]s share, and each tier keeps the slices that its policy admits.
//! [`Flights`](flights::Flights) lets concurrent misses share a fetch before there is an object.
//!
//! Invariants: what is kept never exceeds the budgets, and a hit in memory waits for no global
//! lock. Locks are taken in this order: inventory, an object's content, then a window or the
//! disk's catalog.

mod body_reader;
mod disk;
mod disk_lookup;
mod extents;
mod fetch_planner;
mod fill;
mod inflight;
mod memory;
mod object;
mod object_ref;
mod pins;
mod policy_items;
mod pricing;
mod purge;
mod purge_scope;
mod reader;
mod tiers;

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;

pub use self::body_reader::{BodyError, BodyReader};
pub use self::disk::DiskUsage;
#[cfg(any(test, fuzzing))]
pub use self::disk::format::fuzz::{read_slice_file, sample_slice_file};
pub use self::fetch_planner::buffer::Cursor;
use self::fill::Fill;
pub use self::fill::Filling;
pub use self::fill::memory_sink::{NotStored, StoreIn};
pub use self::inflight::{CoalesceKey, CoalesceRole, FetchGuard, FetchResult};
pub use self::memory::sendfile::SendfileCache;
pub use self::object::{Coverage, Object};
pub use self::object_ref::ObjectRef;
pub use self::pins::Footprint;
pub use self::pricing::{PriceKey, PriceList};
pub use self::purge_scope::{PurgeMode, PurgeScope};
pub use self::reader::{Read, Reader};
pub use self::tiers::{Store, StoreUsage};
use crate::http_cache::StoredResponse;

/// A storable response whose head has just arrived.
pub struct NewResponse<'a> {
    pub object: Arc<Object>,
    /// The bytes that its body has. It ends at `u64::MAX` if the length is unknown.
    pub range: Range<u64>,
    /// The fields of the request that it answers.
    pub request: &'a HeaderMap,
    /// How many variants its URL may have.
    pub max_variants: usize,
    pub store_in: StoreIn,
}

impl Store {
    /// All of `range` at once, if one slice holds it. This counts as a hit.
    pub fn read_at_once(&self, object: &Object, range: Range<u64>) -> Option<Bytes> {
        let (mut data, item) = object.state.lock().extents.read(range.start)?;
        let length = range.end - range.start;
        if (data.len() as u64) < length {
            return None;
        }
        data.truncate(length as usize);
        self.hit(item);
        self.sendfile.record_read(&data);
        Some(data)
    }

    /// Counts a hit that reads no bytes: it needed only the head.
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

    /// Lists a new response in place of those that it outdates, and begins its fill. If it is one
    /// more range of a version that is already listed, the fill is for that object instead.
    pub fn insert(self: &Arc<Self>, guard: &FetchGuard, arrival: NewResponse) -> Filling {
        let (object, range, store_in) = (arrival.object, arrival.range, arrival.store_in);
        let mut memory_tier = self.memory();
        if guard.is_purged() {
            return Fill::begin(self, &mut memory_tier, object, range, store_in);
        }
        let head = object.head();
        let is_part = head.length().is_some_and(|length| range != (0..length));
        let variants = memory_tier.index.variants(&object.key);
        let (outdated, others): (Vec<_>, Vec<_>) =
            (variants.iter()).partition(|old| head.replaces(&old.head(), arrival.request));
        if let Some(&same) = outdated.iter().find(|old| {
            is_part
                && old.allowed_clients == object.allowed_clients
                && head.same_representation(&old.head())
        }) {
            let filling = Fill::begin(self, &mut memory_tier, same.clone(), range, store_in);
            memory_tier.update_head(same, head);
            return filling;
        }
        let excess = (others.len() + 1).saturating_sub(arrival.max_variants);
        for old in outdated.into_iter().chain(others.into_iter().take(excess)) {
            memory_tier.remove_object(old);
        }
        // What left memory during the fetch is outdated too.
        if let Some(disk) = self
            .disk
            .as_ref()
            .filter(|_| head.varies_by().next().is_none())
        {
            disk.versions(object.version.key)
                .into_iter()
                .for_each(|old| disk.discard(old));
        }
        memory_tier.index.insert(&object);
        Fill::begin(self, &mut memory_tier, object, range, store_in)
    }

    /// Begins a fill of one more range of `object`.
    pub fn extend(
        self: &Arc<Self>,
        object: &Arc<Object>,
        range: Range<u64>,
        store_in: StoreIn,
    ) -> Filling {
        let mut memory_tier = self.memory();
        memory_tier.reindex(object);
        Fill::begin(self, &mut memory_tier, object.clone(), range, store_in)
    }

    /// Takes in what the origin has said about `object`, unless a purge has overtaken it.
    pub fn refresh(&self, guard: &FetchGuard, object: &Arc<Object>, mut head: Arc<StoredResponse>) {
        let mut memory_tier = self.memory();
        if let (None, Some(length)) = (head.length(), object.length()) {
            head = head.with_length(length).into();
        }
        if !guard.is_purged() {
            memory_tier.update_head(object, head);
        }
    }

    /// Takes an object that the origin has disowned out of the index.
    pub fn remove(&self, object: &Arc<Object>) {
        self.memory().remove_object(object);
    }
}
