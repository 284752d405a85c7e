//! Two ISPs whose routers are LFU caches, and may share objects with the proxy's own protocol.
//!
//! Time is counted in requests, and messages arrive instantly.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::graph::Graph;
use crate::peers::sharing::protocol::{
    CachedObject, NodeId, ObjectId, OfferSource, PeerId, PeerSide, PeerTraffic, ProtocolSettings,
    ProtocolTime, SharingProtocol,
};

#[derive(Clone, Copy, PartialEq)]
pub enum SharingScope {
    Disabled,
    WithinIsp,
    BetweenIsps,
}

#[derive(Clone, Copy)]
pub struct IspScenario {
    pub routers: usize,
    pub links: usize,
    pub objects: usize,
    /// The total for both ISPs. The last fifth is measured.
    pub requests: u64,
}

pub struct IspStats {
    pub hit_ratio: f64,
    /// Megabytes.
    pub transit: f64,
}

struct IspNetwork {
    graph: Graph,
    /// The border router's index within an ISP; the same in both.
    border: usize,
    routers: Vec<IspRouter>,
    /// Megabytes, by object.
    sizes: Vec<u64>,
    counts: Vec<u32>,
    now: ProtocolTime,
}

struct IspRouter {
    cached: Vec<CachedObject>,
    protocol: SharingProtocol,
    /// By [`PeerId`]: the peer's router index, and the id that the peer uses for this router.
    peers: Vec<(usize, PeerId)>,
    is_changed: bool,
}

impl IspScenario {
    pub fn run(self, scope: SharingScope, seed: u64) -> IspStats {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut isps = IspNetwork::new(self, scope, &mut rng);
        let zipf = Zipf::new(self.objects as f64, ALPHA).expect("there are objects");
        let (mut hits, mut transit, measured) = (0, 0, self.requests / 5);
        for request in 0..self.requests {
            isps.now = request;
            if request % ADVERTISE_INTERVAL == 0 {
                isps.advertise();
            }
            let object = ObjectId(rng.sample(zipf) as u64 - 1);
            let is_hit = isps.request(rng.random_range(0..2 * self.routers), object);
            if request >= self.requests - measured {
                hits += u64::from(is_hit);
                transit += u64::from(!is_hit) * isps.sizes[object.0 as usize];
            }
        }
        IspStats {
            hit_ratio: hits as f64 / measured as f64,
            transit: transit as f64,
        }
    }
}

impl IspNetwork {
    fn new(scenario: IspScenario, scope: SharingScope, rng: &mut SmallRng) -> Self {
        let graph = Graph::scale_free(scenario.routers, scenario.links, rng);
        let (count, border) = (scenario.routers, graph.hub());
        let inner =
            (0..2 * count).filter(|it| it % count != border && scope != SharingScope::Disabled);
        let inner = inner.map(|router| (router, router / count * count + border, PeerSide::Inside));
        let outer = (scope == SharingScope::BetweenIsps).then_some((
            border,
            count + border,
            PeerSide::Outside,
        ));
        let mut lists = vec![Vec::new(); 2 * count];
        for (a, b, side) in inner.chain(outer) {
            let (at_a, at_b) = (PeerId(lists[a].len()), PeerId(lists[b].len()));
            lists[a].push(((b, at_b), side));
            lists[b].push(((a, at_a), side));
        }
        let router = |(index, list): (usize, Vec<_>)| {
            let (peers, sides): (Vec<_>, Vec<_>) = list.into_iter().unzip();
            let settings = ProtocolSettings {
                id: NodeId::named(&index.to_string()),
                is_border: index % count == border,
                lease: 2 * scenario.requests,
                max_pinned: MAX_PINNED,
                allowance: ALLOWANCE,
            };
            IspRouter {
                cached: Vec::new(),
                protocol: SharingProtocol::new(settings, sides, 0),
                peers,
                is_changed: true,
            }
        };
        Self {
            routers: lists.into_iter().enumerate().map(router).collect(),
            sizes: Vec::from_iter(
                (0..scenario.objects).map(|_| rng.random_range(1..=MAX_OBJECT_SIZE)),
            ),
            counts: vec![0; scenario.objects],
            graph,
            border,
            now: 0,
        }
    }

    /// Forwards a request towards the border router. Returns true on a cache hit.
    fn request(&mut self, first: usize, object: ObjectId) -> bool {
        self.counts[object.0 as usize] += 1;
        if self.routers[first].contains(object) || self.ask_peers(first, object) {
            return true;
        }
        let (local, mut passed) = (first % self.graph.nodes(), Vec::new());
        let onward =
            |&at: &usize| (at != self.border).then(|| self.graph.next_hop(at, self.border));
        let mut path = std::iter::successors(Some(local), onward).map(|at| first - local + at);
        let is_hit = path.any(|router| {
            let holds = self.routers[router].contains(object);
            passed.extend((!holds).then_some(router));
            holds
        });
        passed.into_iter().for_each(|it| self.offer(it, object));
        is_hit
    }

    fn ask_peers(&mut self, mut requester: usize, object: ObjectId) -> bool {
        let (bytes, requests) = (self.sizes[object.0 as usize], 1);
        let (mut next, mut hops) = (
            self.routers[requester].protocol.peer_for(object, self.now),
            vec![],
        );
        while let Some(peer) = next {
            let (responder, remote_id) = self.routers[requester].peers[peer.0];
            hops.push((requester, peer, responder, remote_id));
            next = match self.routers[responder]
                .protocol
                .source(remote_id, object, self.now)
            {
                Some(OfferSource::Local) => None,
                Some(OfferSource::Peer(holder)) => Some(holder),
                None => return false,
            };
            requester = responder;
        }
        for &(requester, peer, responder, remote_id) in &hops {
            (self.routers[requester].protocol)
                .record_received(peer, PeerTraffic { bytes, requests });
            (self.routers[responder].protocol)
                .record_sent(remote_id, PeerTraffic { bytes, requests });
        }
        !hops.is_empty()
    }

    /// Caches an object by evicting less frequently requested ones, once those are no longer
    /// pinned.
    fn offer(&mut self, router: usize, object: ObjectId) {
        let (router, size) = (&mut self.routers[router], self.sizes[object.0 as usize]);
        let count = |object: ObjectId| self.counts[object.0 as usize];
        router
            .cached
            .sort_by_key(|held| std::cmp::Reverse(count(held.object)));
        let mut used = size;
        let staying = router
            .cached
            .partition_point(|held| count(held.object) >= count(object));
        let fitting = router.cached.iter().take_while(|held| {
            used += held.size;
            used <= CAPACITY
        });
        let fitting = fitting.count();
        if fitting < staying {
            return;
        }
        router.is_changed = true;
        let victims = &mut router.cached[fitting..];
        if victims
            .iter()
            .any(|it| router.protocol.is_pinned(it.object))
        {
            return victims.iter_mut().for_each(|it| it.is_wanted = false);
        }
        router.cached.truncate(fitting);
        let is_wanted = true;
        let new = CachedObject {
            object,
            size,
            is_wanted,
        };
        router.cached.insert(staying, new);
    }

    fn advertise(&mut self) {
        let is_first = self.now == 0;
        for index in 0..self.routers.len() {
            let router = &mut self.routers[index];
            if router.peers.len() > 1 || std::mem::take(&mut router.is_changed) {
                let duplicates = router.protocol.review(&router.cached, self.now);
                router.cached.retain(|it| !duplicates.contains(&it.object));
            }
            for peer in (0..self.routers[index].peers.len()).map(PeerId) {
                if is_first || self.routers[index].protocol.has_pending(peer) {
                    self.exchange(index, peer);
                }
            }
        }
    }

    fn exchange(&mut self, router: usize, peer: PeerId) {
        let (other, remote_id) = self.routers[router].peers[peer.0];
        for (from, to, receiver, sender) in [
            (router, peer, other, remote_id),
            (other, remote_id, router, peer),
        ] {
            let message = self.routers[from].protocol.message_for(to, self.now);
            self.routers[receiver].is_changed |= !message.changes.is_empty();
            (self.routers[receiver].protocol).receive(sender, message, self.now);
        }
    }
}

impl IspRouter {
    fn contains(&self, object: ObjectId) -> bool {
        self.cached.iter().any(|held| held.object == object)
    }
}

const ALPHA: f64 = 0.668;
/// Ten requests in each ISP.
const ADVERTISE_INTERVAL: u64 = 20;
/// In megabytes, as are the sizes in the next three constants.
const MAX_OBJECT_SIZE: u64 = 150;
const CAPACITY: u64 = 500;
const MAX_PINNED: u64 = 400;
const ALLOWANCE: PeerTraffic = PeerTraffic {
    bytes: 75_000,
    requests: 1_000,
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn wider_sharing_adds_hits_and_saves_transit() {
        let scenario = IspScenario {
            routers: 8,
            links: 10,
            objects: 500,
            requests: 20_000,
        };
        let [alone, inside, between] = [
            SharingScope::Disabled,
            SharingScope::WithinIsp,
            SharingScope::BetweenIsps,
        ]
        .map(|scope| scenario.run(scope, 1));
        assert!(inside.hit_ratio > 1.3 * alone.hit_ratio);
        assert!(between.hit_ratio > 1.1 * inside.hit_ratio);
        assert!(between.transit < inside.transit && inside.transit < alone.transit);
    }
}
