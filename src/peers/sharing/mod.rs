//! Shares the cache with operators who peer for free and do not trust each other.
//!
//! [`protocol`] makes all decisions. This module connects it to the clock, store and network.

mod exchange;
pub mod protocol;
mod stock;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Instant, SystemTime};

use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::{MissedTickBehavior, timeout};
use xxhash_rust::xxh3::xxh3_64;

pub use self::exchange::{MESSAGES, MessageError};
use self::protocol::{
    Machine, NodeId, ObjectId, PeerId, Settings, Side, Source, Standing, Time, Traffic,
};
use self::stock::Stock;
pub use self::stock::Terms;
use super::hop::{Call, Claims, HopKey, Line, LineError, milliseconds};
use crate::config::{self, Config};
use crate::egress::{Egress, Fetched};
use crate::rules::Key;
use crate::store::{Object, Store};

pub struct Sharing {
    pub settings: config::Sharing,
    /// In config order, so a [`PeerId`] indexes both this list and the protocol's.
    partners: Vec<Partner>,
    machine: Mutex<Machine>,
    stock: Stock,
    /// The protocol's clock starts at the wall-clock time, and is monotonic from there.
    started: (Instant, Time),
}

struct Partner {
    line: Line,
    /// Bytes received from the peer and not yet reported to the protocol.
    taken: Arc<AtomicU64>,
    /// Notified when there may be a message to send to the peer.
    news: Notify,
}

/// Gives the current config and links, which a reload can replace.
pub trait Setting: Clone + Send + Sync + 'static {
    fn config(&self) -> Arc<Config>;
    fn egress(&self) -> Arc<Egress>;
}

impl Sharing {
    pub fn new(settings: &config::Sharing, cache: &config::Cache, store: Arc<Store>) -> Self {
        let pinning_tier = if cache.disk > 0 {
            cache.disk
        } else {
            cache.memory
        };
        let machine = Settings {
            id: NodeId::named(&settings.name),
            is_border: settings.is_border,
            lease: settings.lease.as_millis() as u64,
            most_pinned: (pinning_tier as f64 * settings.pinned) as u64,
            allowance: Traffic {
                bytes: settings.allowance,
                requests: settings.allowance_requests,
            },
        };
        let sides = settings.peers.iter().map(|peer| match peer.is_inside {
            true => Side::Inside,
            false => Side::Outside,
        });
        let partners = settings.peers.iter().map(|peer| Partner {
            line: Line {
                remote: peer.remote.clone(),
                key: HopKey::new(&peer.secret),
            },
            taken: Arc::default(),
            news: Notify::new(),
        });
        let now = milliseconds(SystemTime::now());
        Self {
            settings: settings.clone(),
            partners: partners.collect(),
            machine: Mutex::new(Machine::new(machine, sides, now)),
            stock: Stock::new(store),
            started: (Instant::now(), now),
        }
    }

    /// Periodically reviews the cache and exchanges messages with each peer, while it is polled.
    pub async fn run(self: Arc<Self>, setting: impl Setting) {
        let talks = self.peers().map(|peer| self.keep_talking(peer, &setting));
        let reviews = async {
            let mut intervals = tokio::time::interval(self.settings.interval);
            intervals.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                intervals.tick().await;
                let (sharing, config) = (self.clone(), setting.config());
                let _ = tokio::task::spawn_blocking(move || sharing.review(&config)).await;
                self.partners.iter().for_each(|it| it.news.notify_one());
            }
        };
        tokio::join!(join_all(talks), reviews);
    }

    pub fn peers(&self) -> impl Iterator<Item = PeerId> + use<> {
        (0..self.partners.len()).map(PeerId)
    }

    /// The peer with this name, and the key that its tokens must be signed with.
    pub fn peer_named(&self, name: &str) -> Option<(PeerId, &HopKey)> {
        let index = self.settings.peers.iter().position(|it| it.name == name)?;
        Some((PeerId(index), &self.partners[index].line.key))
    }

    pub fn supplier(&self, object: ObjectId) -> Option<PeerId> {
        self.machine.lock().supplier(object, self.now())
    }

    /// Fetches from a peer what it has advertised as `object`. Unless the response is a success,
    /// the peer is not asked for that object again.
    pub async fn ask(
        &self,
        egress: &Egress,
        (peer, object): (PeerId, ObjectId),
        mut call: Call<'_>,
    ) -> Result<(Fetched, Claims), LineError> {
        call.claims = call.claims.with("object", object.0);
        let mut outcome = self.call(egress, peer, call).await;
        let mut machine = self.machine.lock();
        match &mut outcome {
            Ok((Fetched { response, .. }, _)) if response.status().is_success() => {
                let (bytes, requests) = (0, 1);
                machine.took(peer, Traffic { bytes, requests });
                let body = response.body_mut();
                body.count_in(self.partners[peer.0].taken.clone());
                body.wait_at_most(STALL_IN_TIMEOUTS * self.settings.timeout);
            }
            Ok(_) => machine.pass_over(peer, object),
            Err(_) => machine.note_silence(peer),
        }
        outcome
    }

    async fn call(
        &self,
        egress: &Egress,
        peer: PeerId,
        mut call: Call<'_>,
    ) -> Result<(Fetched, Claims), LineError> {
        call.claims = (call.claims.with("as", "peer")).with("from", &self.settings.name);
        let calling = self.partners[peer.0].line.call(egress, call);
        (timeout(self.settings.timeout, calling).await).unwrap_or(Err(LineError::Silent))
    }

    /// Stops asking `peer` for `object`. Call when its response turns out to be unusable.
    pub fn pass_over(&self, peer: PeerId, object: ObjectId) {
        self.machine.lock().pass_over(peer, object);
    }

    /// Where to get an object that `requester` asks for. `None` means refuse the request.
    pub fn source(&self, asker: PeerId, object: ObjectId) -> Option<Source> {
        self.machine.lock().source(asker, object, self.now())
    }

    pub fn gave(&self, peer: PeerId, bytes: u64) {
        let requests = 1;
        self.machine.lock().gave(peer, Traffic { bytes, requests });
    }

    /// Records that a client has read an object, which may be only on disk, for the next review.
    pub fn notice(&self, object: &Arc<Object>) {
        self.stock.notice(object);
    }

    pub fn standing(&self, peer: PeerId) -> Standing {
        self.machine.lock().standing(peer, self.now())
    }

    pub fn pinned_bytes(&self) -> u64 {
        self.machine.lock().pinned_bytes()
    }

    /// Updates the pins and offers from the store's contents, and removes duplicates. Blocks.
    fn review(&self, config: &Config) {
        let pinned = |object| self.machine.lock().is_pinned(object);
        let shelf = self.stock.take(config, &self.settings, pinned);
        let mut machine = self.machine.lock();
        for (peer, partner) in self.peers().zip(&self.partners) {
            let (bytes, requests) = (partner.taken.swap(0, Relaxed), 0);
            machine.took(peer, Traffic { bytes, requests });
        }
        let duplicates = machine.review(&shelf.held(), self.now());
        let (pinned, duplicates) = shelf.sort(|it| machine.is_pinned(it), &duplicates);
        drop(machine);
        self.stock.settle(pinned, duplicates);
    }

    fn now(&self) -> Time {
        self.started.1 + self.started.0.elapsed().as_millis() as u64
    }
}

pub fn object_id(key: &Key) -> ObjectId {
    ObjectId(xxh3_64(key.as_str().as_bytes()))
}

/// The stall timeout, as a multiple of the peer timeout. A peer serves from its cache, so a body
/// should not pause for long.
const STALL_IN_TIMEOUTS: u32 = 5;
