//! Two ISPs whose routers are LFU caches, and may share objects with the proxy's own protocol.
//!
//! Time is counted in requests, and messages arrive instantly.

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rand_distr::Zipf;

use super::graph::Graph;
use crate::peers::sharing::protocol::{
    Held, Machine, NodeId, ObjectId, PeerId, Settings, Side, Source, Time, Traffic,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Reach {
    Alone,
    Inside,
    Between,
}

#[derive(Clone, Copy)]
pub struct Scenario {
    pub routers: usize,
    pub links: usize,
    pub objects: usize,
    /// The total for both ISPs. The last fifth is measured.
    pub requests: u64,
}

pub struct Outcome {
    pub hit_ratio: f64,
    /// Megabytes.
    pub transit: f64,
}

struct Isps {
    graph: Graph,
    /// The border router's index within an ISP; the same in both.
    border: usize,
    routers: Vec<Router>,
    /// Megabytes, by object.
    sizes: Vec<u64>,
    counts: Vec<u32>,
    now: Time,
}

struct Router {
    held: Vec<Held>,
    machine: Machine,
    /// By [`PeerId`]: the peer's router index, and the id that the peer uses for this router.
    peers: Vec<(usize, PeerId)>,
    is_changed: bool,
}

impl Scenario {
    pub fn run(self, reach: Reach, seed: u64) -> Outcome {
        let mut rng = SmallRng::seed_from_u64(seed);
        let mut isps = Isps::new(self, reach, &mut rng);
        let zipf = Zipf::new(self.objects as f64, ALPHA).expect("there are objects");
        let (mut hits, mut transit, measured) = (0, 0, self.requests / 5);
        for request in 0..self.requests {
            isps.now = request;
            if request % INTERVAL == 0 {
                isps.advertise();
            }
            let object = ObjectId(rng.sample(zipf) as u64 - 1);
            let is_hit = isps.request(rng.random_range(0..2 * self.routers), object);
            if request >= self.requests - measured {
                hits += u64::from(is_hit);
                transit += u64::from(!is_hit) * isps.sizes[object.0 as usize];
            }
        }
        Outcome {
            hit_ratio: hits as f64 / measured as f64,
            transit: transit as f64,
        }
    }
}

impl Isps {
    fn new(scenario: Scenario, reach: Reach, rng: &mut SmallRng) -> Self {
        let graph = Graph::scale_free(scenario.routers, scenario.links, rng);
        let (count, border) = (scenario.routers, graph.hub());
        let inner = (0..2 * count).filter(|it| it % count != border && reach != Reach::Alone);
        let inner = inner.map(|router| (router, router / count * count + border, Side::Inside));
        let outer = (reach == Reach::Between).then_some((border, count + border, Side::Outside));
        let mut lists = vec![Vec::new(); 2 * count];
        for (a, b, side) in inner.chain(outer) {
            let (at_a, at_b) = (PeerId(lists[a].len()), PeerId(lists[b].len()));
            lists[a].push(((b, at_b), side));
            lists[b].push(((a, at_a), side));
        }
        let router = |(index, list): (usize, Vec<_>)| {
            let (peers, sides): (Vec<_>, Vec<_>) = list.into_iter().unzip();
            let settings = Settings {
                id: NodeId::named(&index.to_string()),
                is_border: index % count == border,
                lease: 2 * scenario.requests,
                most_pinned: MOST_PINNED,
                allowance: ALLOWANCE,
            };
            Router {
                held: Vec::new(),
                machine: Machine::new(settings, sides, 0),
                peers,
                is_changed: true,
            }
        };
        Self {
            routers: lists.into_iter().enumerate().map(router).collect(),
            sizes: Vec::from_iter((0..scenario.objects).map(|_| rng.random_range(1..=LARGEST))),
            counts: vec![0; scenario.objects],
            graph,
            border,
            now: 0,
        }
    }

    /// Forwards a request towards the border router. Returns true on a cache hit.
    fn request(&mut self, first: usize, object: ObjectId) -> bool {
        self.counts[object.0 as usize] += 1;
        if self.routers[first].holds(object) || self.ask_peers(first, object) {
            return true;
        }
        let (local, mut passed) = (first % self.graph.nodes(), Vec::new());
        let onward =
            |&at: &usize| (at != self.border).then(|| self.graph.next_hop(at, self.border));
        let mut path = std::iter::successors(Some(local), onward).map(|at| first - local + at);
        let is_hit = path.any(|router| {
            let holds = self.routers[router].holds(object);
            passed.extend((!holds).then_some(router));
            holds
        });
        passed.into_iter().for_each(|it| self.offer(it, object));
        is_hit
    }

    fn ask_peers(&mut self, mut asker: usize, object: ObjectId) -> bool {
        let (bytes, requests) = (self.sizes[object.0 as usize], 1);
        let (mut next, mut hops) = (
            self.routers[asker].machine.supplier(object, self.now),
            vec![],
        );
        while let Some(peer) = next {
            let (giver, known_as) = self.routers[asker].peers[peer.0];
            hops.push((asker, peer, giver, known_as));
            next = match self.routers[giver]
                .machine
                .source(known_as, object, self.now)
            {
                Some(Source::Own) => None,
                Some(Source::Peer(holder)) => Some(holder),
                None => return false,
            };
            asker = giver;
        }
        for &(asker, peer, giver, known_as) in &hops {
            (self.routers[asker].machine).took(peer, Traffic { bytes, requests });
            (self.routers[giver].machine).gave(known_as, Traffic { bytes, requests });
        }
        !hops.is_empty()
    }

    /// Caches an object by evicting less frequently requested ones, once those are no longer
    /// pinned.
    fn offer(&mut self, router: usize, object: ObjectId) {
        let (router, size) = (&mut self.routers[router], self.sizes[object.0 as usize]);
        let count = |object: ObjectId| self.counts[object.0 as usize];
        router
            .held
            .sort_by_key(|held| std::cmp::Reverse(count(held.object)));
        let mut used = size;
        let staying = router
            .held
            .partition_point(|held| count(held.object) >= count(object));
        let fitting = router.held.iter().take_while(|held| {
            used += held.size;
            used <= CAPACITY
        });
        let fitting = fitting.count();
        if fitting < staying {
            return;
        }
        router.is_changed = true;
        let victims = &mut router.held[fitting..];
        if victims.iter().any(|it| router.machine.is_pinned(it.object)) {
            return victims.iter_mut().for_each(|it| it.is_wanted = false);
        }
        router.held.truncate(fitting);
        let is_wanted = true;
        let new = Held {
            object,
            size,
            is_wanted,
        };
        router.held.insert(staying, new);
    }

    fn advertise(&mut self) {
        let is_first = self.now == 0;
        for index in 0..self.routers.len() {
            let router = &mut self.routers[index];
            if router.peers.len() > 1 || std::mem::take(&mut router.is_changed) {
                let duplicates = router.machine.review(&router.held, self.now);
                router.held.retain(|it| !duplicates.contains(&it.object));
            }
            for peer in (0..self.routers[index].peers.len()).map(PeerId) {
                if is_first || self.routers[index].machine.has_news(peer) {
                    self.exchange(index, peer);
                }
            }
        }
    }

    fn exchange(&mut self, router: usize, peer: PeerId) {
        let (other, known_as) = self.routers[router].peers[peer.0];
        for (from, to, receiver, sender) in [
            (router, peer, other, known_as),
            (other, known_as, router, peer),
        ] {
            let message = self.routers[from].machine.message_for(to, self.now);
            self.routers[receiver].is_changed |= !message.changes.is_empty();
            (self.routers[receiver].machine).receive(sender, message, self.now);
        }
    }
}

impl Router {
    fn holds(&self, object: ObjectId) -> bool {
        self.held.iter().any(|held| held.object == object)
    }
}

const ALPHA: f64 = 0.668;
/// Ten requests in each ISP.
const INTERVAL: u64 = 20;
/// In megabytes, as are the sizes in the next three constants.
const LARGEST: u64 = 150;
const CAPACITY: u64 = 500;
const MOST_PINNED: u64 = 400;
const ALLOWANCE: Traffic = Traffic {
    bytes: 75_000,
    requests: 1_000,
};

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_widening_of_the_sharing_adds_hits_and_spares_transit() {
        let scenario = Scenario {
            routers: 8,
            links: 10,
            objects: 500,
            requests: 20_000,
        };
        let [alone, inside, between] =
            [Reach::Alone, Reach::Inside, Reach::Between].map(|reach| scenario.run(reach, 1));
        assert!(inside.hit_ratio > 1.3 * alone.hit_ratio);
        assert!(between.hit_ratio > 1.1 * inside.hit_ratio);
        assert!(between.transit < inside.transit && inside.transit < alone.transit);
    }
}
