//! Shares the cache with operators who peer for free and do not trust each other.
//!
//! [`protocol`] makes all decisions. This module connects it to the clock, store and network.

mod exchange;
pub mod protocol;
mod shareable;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{MissedTickBehavior, timeout};
use xxhash_rust::xxh3::xxh3_64;

pub use self::exchange::{MESSAGE_URL, MessageError};
use self::protocol::{
    NodeId, ObjectId, OfferSource, PeerId, PeerSide, PeerStatus, PeerTraffic, ProtocolSettings,
    ProtocolTime, SharingProtocol,
};
use self::shareable::ShareableObjects;
pub use self::shareable::SharingFilter;
use super::hop::{Claims, HopKey, PeerCall, PeerClient, PeerError, unix_millis};
use crate::config::{self, ProxyConfig};
use crate::egress::{Egress, Fetched};
use crate::http_cache::CacheKey;
use crate::store::{Object, Store};

pub struct Sharing {
    pub settings: config::SharingConfig,
    /// In config order, so a [`PeerId`] indexes both this list and the protocol's.
    peer_handles: Vec<PeerHandle>,
    protocol: Mutex<SharingProtocol>,
    shareable: ShareableObjects,
    /// The protocol's clock starts at the wall-clock time, and is monotonic from there.
    started: (Instant, ProtocolTime),
}

struct PeerHandle {
    client: PeerClient,
    /// Bytes received from the peer and not yet reported to the protocol.
    received_bytes: Arc<AtomicU64>,
    /// Notified when there may be a message to send to the peer.
    wake: Notify,
}

/// Gives the current config and links, which a reload can replace.
pub trait SharingContext: Clone + Send + Sync + 'static {
    fn config(&self) -> Arc<ProxyConfig>;
    fn egress(&self) -> Arc<Egress>;
}

impl Sharing {
    pub fn new(
        settings: &config::SharingConfig,
        cache: &config::CacheConfig,
        store: Arc<Store>,
    ) -> Self {
        let pinning_tier = if cache.disk > 0 {
            cache.disk
        } else {
            cache.memory
        };
        let protocol = ProtocolSettings {
            id: NodeId::named(&settings.name),
            is_border: settings.is_border,
            lease: settings.lease.as_millis() as u64,
            max_pinned: (pinning_tier as f64 * settings.pinned) as u64,
            allowance: PeerTraffic {
                bytes: settings.allowance,
                requests: settings.allowance_requests,
            },
        };
        let sides = settings.peers.iter().map(|peer| match peer.is_inside {
            true => PeerSide::Inside,
            false => PeerSide::Outside,
        });
        let peer_handles = settings.peers.iter().map(|peer| PeerHandle {
            client: PeerClient {
                remote: peer.remote.clone(),
                key: HopKey::new(&peer.secret),
            },
            received_bytes: Arc::default(),
            wake: Notify::new(),
        });
        let now = unix_millis(SystemTime::now());
        Self {
            settings: settings.clone(),
            peer_handles: peer_handles.collect(),
            protocol: Mutex::new(SharingProtocol::new(protocol, sides, now)),
            shareable: ShareableObjects::new(store),
            started: (Instant::now(), now),
        }
    }

    /// Periodically reviews the cache and exchanges messages with each peer, while it is polled.
    pub async fn run(self: Arc<Self>, context: impl SharingContext) {
        let exchanges = self.peers().map(|peer| self.exchange_loop(peer, &context));
        let reviews = async {
            let mut intervals = tokio::time::interval(self.settings.interval);
            intervals.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                intervals.tick().await;
                let (sharing, config) = (self.clone(), context.config());
                let _ = tokio::task::spawn_blocking(move || sharing.review(&config)).await;
                self.peer_handles.iter().for_each(|it| it.wake.notify_one());
            }
        };
        tokio::join!(join_all(exchanges), reviews);
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> + use<> {
        (0..self.peer_handles.len()).map(PeerId)
    }

    /// The peer with this name, and the key that its tokens must be signed with.
    pub fn peer_named(&self, name: &str) -> Option<(PeerId, &HopKey)> {
        let index = self.settings.peers.iter().position(|it| it.name == name)?;
        Some((PeerId(index), &self.peer_handles[index].client.key))
    }

    pub fn peer_for(&self, object: ObjectId) -> Option<PeerId> {
        self.protocol.lock().peer_for(object, self.now())
    }

    /// Fetches from a peer what it has advertised as `object`. Unless the response is a success,
    /// the peer is not asked for that object again.
    pub async fn fetch(
        &self,
        egress: &Egress,
        (peer, object): (PeerId, ObjectId),
        mut call: PeerCall<'_>,
    ) -> Result<(Fetched, Claims), PeerError> {
        call.claims = call.claims.with("object", object.0);
        let mut outcome = self.call(egress, peer, call).await;
        let mut protocol = self.protocol.lock();
        match &mut outcome {
            Ok((Fetched { response, .. }, _)) if response.status().is_success() => {
                let (bytes, requests) = (0, 1);
                protocol.record_received(peer, PeerTraffic { bytes, requests });
                let body = response.body_mut();
                body.count_bytes_in(self.peer_handles[peer.0].received_bytes.clone());
                body.limit_stall_timeout(STALL_TIMEOUT_FACTOR * self.settings.timeout);
            }
            Ok(_) => protocol.mark_unavailable(peer, object),
            Err(error) if error.is_refusal() => {}
            Err(_) => protocol.mark_unresponsive(peer),
        }
        outcome
    }

    async fn call(
        &self,
        egress: &Egress,
        peer: PeerId,
        mut call: PeerCall<'_>,
    ) -> Result<(Fetched, Claims), PeerError> {
        call.claims = (call.claims.with("as", "peer")).with("from", &self.settings.name);
        let calling = self.peer_handles[peer.0].client.call(egress, call);
        (timeout(self.settings.timeout, calling).await).unwrap_or(Err(PeerError::Timeout))
    }

    /// Stops asking `peer` for `object`. Call when its response turns out to be unusable.
    pub fn mark_unavailable(&self, peer: PeerId, object: ObjectId) {
        self.protocol.lock().mark_unavailable(peer, object);
    }

    /// Where to get an object that `requester` asks for. `None` means refuse the request.
    pub fn source(&self, requester: PeerId, object: ObjectId) -> Option<OfferSource> {
        self.protocol.lock().source(requester, object, self.now())
    }

    pub fn record_sent(&self, peer: PeerId, bytes: u64) {
        let requests = 1;
        self.protocol
            .lock()
            .record_sent(peer, PeerTraffic { bytes, requests });
    }

    /// Records that a client has read an object, which may be only on disk, for the next review.
    pub fn record_read(&self, object: &Arc<Object>) {
        self.shareable.record_read(object);
    }

    pub fn peer_status(&self, peer: PeerId) -> PeerStatus {
        self.protocol.lock().peer_status(peer, self.now())
    }

    pub fn pinned_bytes(&self) -> u64 {
        self.protocol.lock().pinned_bytes()
    }

    /// Updates the pins and offers from the store's contents, and removes duplicates. Blocks.
    fn review(&self, config: &ProxyConfig) {
        let pinned = |object| self.protocol.lock().is_pinned(object);
        let view = self.shareable.snapshot(config, &self.settings, pinned);
        let mut protocol = self.protocol.lock();
        for (peer, handle) in self.peers().zip(&self.peer_handles) {
            let (bytes, requests) = (handle.received_bytes.swap(0, Relaxed), 0);
            protocol.record_received(peer, PeerTraffic { bytes, requests });
        }
        let duplicates = protocol.review(&view.objects(), self.now());
        let (pinned, duplicates) = view.partition(|it| protocol.is_pinned(it), &duplicates);
        drop(protocol);
        self.shareable.pin_and_deduplicate(pinned, duplicates);
    }

    fn now(&self) -> ProtocolTime {
        self.started.1 + self.started.0.elapsed().as_millis() as u64
    }
}

pub fn object_id(key: &CacheKey) -> ObjectId {
    ObjectId(xxh3_64(key.as_str().as_bytes()))
}

/// The stall timeout, as a multiple of the peer timeout. A peer serves from its cache, so a body
/// should not pause for long.
const STALL_TIMEOUT_FACTOR: u32 = 5;
