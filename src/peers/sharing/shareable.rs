//! Finds what the store could offer to peers, and pins what is offered.
//!
//! Invariant: only complete, fresh objects that anyone could have fetched are offered.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::SystemTime;

use foldhash::{HashMap, HashSet};
use http::header::ACCEPT_ENCODING;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;

use super::object_id;
use super::protocol::{CachedObject, ObjectId};
use crate::config::{self, HeaderRewrite, ProxyConfig};
use crate::destination_guard::AllowedClients;
use crate::http_cache::{self, RequestUrl, Reuse};
use crate::signed::wire::Name;
use crate::store::{Footprint, Object, ObjectRef, Store};

pub struct ShareableObjects {
    store: Arc<Store>,
    /// The references in these two lists keep disk-only objects in the store's in-memory index.
    recently_read: Mutex<Vec<ObjectRef>>,
    pinned: Mutex<Vec<Footprint>>,
}

/// A snapshot of the objects that could be offered, with the pinned ones first.
pub struct StoreView(Vec<(ObjectId, Footprint)>);

impl ShareableObjects {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            recently_read: Mutex::default(),
            pinned: Mutex::default(),
        }
    }

    pub fn record_read(&self, object: &Arc<Object>) {
        let mut recently_read = self.recently_read.lock();
        if self.store.has_disk() && recently_read.len() < MAX_RECENTLY_READ {
            recently_read.push(self.store.object_ref(object));
        }
    }

    pub fn snapshot(
        &self,
        config: &ProxyConfig,
        settings: &config::SharingConfig,
        is_pinned: impl Fn(ObjectId) -> bool,
    ) -> StoreView {
        let _recently_read = std::mem::take(&mut *self.recently_read.lock());
        let (filter, mut view) = (SharingFilter::new(config, settings), HashMap::default());
        // The headers of objects pinned on disk stay in memory, outside the memory budget.
        let limit = match self.store.has_disk() {
            true => (config.cache.memory / 16 / 1024) as usize,
            false => usize::MAX,
        };
        let mut room = limit
            .min(MAX_REVIEWED)
            .saturating_sub(self.pinned.lock().len());
        for object in self.store.indexed_objects() {
            let id = object_id(&object.key);
            let is_pinned = is_pinned(id);
            if (is_pinned || room > 0)
                && filter.allows(&object)
                && let Some(footprint) = self.store.footprint(&object)
            {
                room -= usize::from(!is_pinned);
                view.insert(id, (is_pinned, footprint));
            }
        }
        let mut view: Vec<_> = view.into_iter().collect();
        view.sort_by_key(|(_, (is_pinned, _))| !is_pinned);
        StoreView(view.into_iter().map(|(id, (_, it))| (id, it)).collect())
    }

    pub fn pin_and_deduplicate(&self, pinned: Vec<Footprint>, duplicates: Vec<Footprint>) {
        self.store.pin(&pinned);
        *self.pinned.lock() = pinned;
        (duplicates.iter()).for_each(|duplicate| self.store.remove(&duplicate.object_ref.object));
    }
}

impl StoreView {
    pub fn objects(&self) -> Vec<CachedObject> {
        let to_cached = |(object, footprint): &(ObjectId, Footprint)| CachedObject {
            object: *object,
            size: footprint.size,
            is_wanted: footprint.is_wanted,
        };
        self.0.iter().map(to_cached).collect()
    }

    /// Returns the pinned objects and the duplicates.
    pub fn partition(
        self,
        is_pinned: impl Fn(ObjectId) -> bool,
        duplicates: &[ObjectId],
    ) -> (Vec<Footprint>, Vec<Footprint>) {
        let duplicates: HashSet<_> = duplicates.iter().collect();
        let (pinned, mut rest): (Vec<_>, Vec<_>) =
            self.0.into_iter().partition(|(id, _)| is_pinned(*id));
        rest.retain(|(id, _)| duplicates.contains(id));
        let footprints = |it: Vec<(_, Footprint)>| it.into_iter().map(|(_, it)| it).collect();
        (footprints(pinned), footprints(rest))
    }
}

/// Decides which objects may be shared.
pub struct SharingFilter<'a> {
    config: &'a ProxyConfig,
    verified_only: bool,
    /// Whether all peers are on this machine, so loopback and private addresses mean the same.
    is_one_machine: bool,
    now: SystemTime,
}

impl<'a> SharingFilter<'a> {
    pub fn new(config: &'a ProxyConfig, settings: &config::SharingConfig) -> Self {
        let is_local = |peer: &config::PeerConfig| {
            let host = peer.remote.address.host().trim_matches(['[', ']']);
            host == "localhost" || host.parse().is_ok_and(|ip: IpAddr| ip.is_loopback())
        };
        Self {
            config,
            verified_only: settings.verified_only,
            is_one_machine: settings.peers.iter().all(is_local),
            now: SystemTime::now(),
        }
    }

    pub fn allows(&self, object: &Object) -> bool {
        let head = object.head();
        let reuse = http_cache::reuse(&head, &HeaderMap::new(), self.now);
        head.status() == StatusCode::OK
            && matches!(reuse, Reuse::Serve { .. })
            && head.varies_by().all(|name| name == ACCEPT_ENCODING)
            && self.allows_clients(object.allowed_clients)
            && http_cache::redacted(object.key.as_str()).is_none()
            && match object
                .key
                .as_str()
                .parse()
                .or_else(|_| object.key.origin().parse())
            {
                Ok(site) => self.allows_site(&site),
                // The key comes from a preset, and covers several hosts.
                Err(_) => !self.verified_only,
            }
    }

    pub fn allows_clients(&self, clients: AllowedClients) -> bool {
        self.is_one_machine || clients == AllowedClients::EVERYONE
    }

    /// Excludes origins that not every client may read, which includes git hosts, and those whose config sets a request
    /// header, since that may be a credential.
    pub fn allows_site(&self, site: &RequestUrl) -> bool {
        let (_, origin) = self.config.route_url(site);
        let is_name = || Name::in_host(site.host(), &self.config.names.suffix).is_some();
        let mut rewrites = origin.request_headers.iter();
        !rewrites.any(|it| matches!(it, HeaderRewrite::Set(..)))
            && !origin.is_restricted()
            && !origin.has_preset("git")
            && (!self.verified_only || is_name())
    }
}

/// The limit between two reviews.
const MAX_RECENTLY_READ: usize = 4_096;
const MAX_REVIEWED: usize = 100_000;
