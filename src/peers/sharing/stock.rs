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
use super::protocol::{Held, ObjectId};
use crate::config::{self, Config, Rewrite};
use crate::egress::Audience;
use crate::names::wire::Name;
use crate::rules::{self, Reuse, Target};
use crate::store::{Footprint, Lease, Object, Store};

pub struct Stock {
    store: Arc<Store>,
    /// The references in these two lists keep disk-only objects in the store's in-memory index.
    noticed: Mutex<Vec<Lease>>,
    pinned: Mutex<Vec<Footprint>>,
}

/// A snapshot of the objects that could be offered, with the pinned ones first.
pub struct Shelf(Vec<(ObjectId, Footprint)>);

impl Stock {
    pub fn new(store: Arc<Store>) -> Self {
        Self {
            store,
            noticed: Mutex::default(),
            pinned: Mutex::default(),
        }
    }

    pub fn notice(&self, object: &Arc<Object>) {
        let mut noticed = self.noticed.lock();
        if self.store.has_disk() && noticed.len() < MOST_NOTICED {
            noticed.push(self.store.lease(object));
        }
    }

    pub fn take(
        &self,
        config: &Config,
        settings: &config::Sharing,
        is_pinned: impl Fn(ObjectId) -> bool,
    ) -> Shelf {
        let _noticed = std::mem::take(&mut *self.noticed.lock());
        let (terms, mut shelf) = (Terms::new(config, settings), HashMap::default());
        // The headers of objects pinned on disk stay in memory, outside the memory budget.
        let most = match self.store.has_disk() {
            true => (config.cache.memory / 16 / 1024) as usize,
            false => usize::MAX,
        };
        let mut room = most
            .min(MOST_REVIEWED)
            .saturating_sub(self.pinned.lock().len());
        for object in self.store.listed() {
            let id = object_id(&object.key);
            let is_pinned = is_pinned(id);
            if (is_pinned || room > 0)
                && terms.allow(&object)
                && let Some(footprint) = self.store.footprint(&object)
            {
                room -= usize::from(!is_pinned);
                shelf.insert(id, (is_pinned, footprint));
            }
        }
        let mut shelf: Vec<_> = shelf.into_iter().collect();
        shelf.sort_by_key(|(_, (is_pinned, _))| !is_pinned);
        Shelf(shelf.into_iter().map(|(id, (_, it))| (id, it)).collect())
    }

    pub fn settle(&self, pinned: Vec<Footprint>, duplicates: Vec<Footprint>) {
        self.store.pin(&pinned);
        *self.pinned.lock() = pinned;
        (duplicates.iter()).for_each(|duplicate| self.store.retire(&duplicate.lease.object));
    }
}

impl Shelf {
    pub fn held(&self) -> Vec<Held> {
        let held = |(object, footprint): &(ObjectId, Footprint)| Held {
            object: *object,
            size: footprint.size,
            is_wanted: footprint.is_wanted,
        };
        self.0.iter().map(held).collect()
    }

    /// Returns the pinned objects and the duplicates.
    pub fn sort(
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
pub struct Terms<'a> {
    config: &'a Config,
    verified_only: bool,
    /// Whether all peers are on this machine, so loopback and private addresses mean the same.
    is_one_machine: bool,
    now: SystemTime,
}

impl<'a> Terms<'a> {
    pub fn new(config: &'a Config, settings: &config::Sharing) -> Self {
        let is_local = |peer: &config::Peer| {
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

    pub fn allow(&self, object: &Object) -> bool {
        let head = object.head();
        let reuse = rules::reuse(&head, &HeaderMap::new(), self.now);
        head.status() == StatusCode::OK
            && matches!(reuse, Reuse::Serve { .. })
            && head.varies_by().all(|name| name == ACCEPT_ENCODING)
            && self.allow_audience(object.audience)
            && rules::redacted(object.key.as_str()).is_none()
            && match object.key.origin().parse() {
                Ok(site) => self.allow_site(&site),
                // The key comes from a preset, and covers several hosts.
                Err(_) => !self.verified_only,
            }
    }

    pub fn allow_audience(&self, audience: Audience) -> bool {
        self.is_one_machine || audience == Audience::EVERYONE
    }

    /// Excludes origins whose config sets a request header, since that may be a credential.
    pub fn allow_site(&self, site: &Target) -> bool {
        let (_, origin) = self.config.route(site.host(), site.port());
        let is_name = || Name::in_host(site.host(), &self.config.names.suffix).is_some();
        let mut rewrites = origin.request_headers.iter();
        !rewrites.any(|it| matches!(it, Rewrite::Set(..))) && (!self.verified_only || is_name())
    }
}

/// The limit between two reviews.
const MOST_NOTICED: usize = 4_096;
const MOST_REVIEWED: usize = 100_000;
