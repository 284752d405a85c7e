//! Simulates two networks of two nodes, with messages lost, delayed, repeated and reordered.

use std::collections::BTreeSet;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// The nodes form a chain, with the two border nodes in the middle.
const NEIGHBOURS: [&[(usize, PeerSide)]; 4] = [
    &[(1, PeerSide::Inside)],
    &[(0, PeerSide::Inside), (2, PeerSide::Outside)],
    &[(3, PeerSide::Inside), (1, PeerSide::Outside)],
    &[(2, PeerSide::Inside)],
];
const LEASE: u64 = 60;
const INTERVAL: u64 = 5;
const MAX_PINNED: u64 = 12;
const OBJECTS: u64 = 40;
const UNLIMITED: PeerTraffic = PeerTraffic {
    bytes: u64::MAX,
    requests: u64::MAX,
};

struct TestNetwork {
    nodes: Vec<TestNode>,
    /// Arrival time, sender, receiver and message.
    in_flight: Vec<(ProtocolTime, usize, usize, SharingMessage)>,
    loss: f64,
    delay: u64,
    now: ProtocolTime,
    rng: SmallRng,
}

struct TestNode {
    protocol: SharingProtocol,
    cached: BTreeSet<ObjectId>,
    /// The objects that the node's cache policy would evict.
    unwanted: BTreeSet<ObjectId>,
    started: ProtocolTime,
}

impl TestNode {
    fn new(index: usize, allowance: PeerTraffic, now: ProtocolTime) -> Self {
        let settings = ProtocolSettings {
            id: NodeId::named(&index.to_string()),
            is_border: NEIGHBOURS[index].len() > 1,
            lease: LEASE,
            max_pinned: MAX_PINNED,
            allowance,
        };
        Self {
            protocol: SharingProtocol::new(settings, NEIGHBOURS[index].iter().map(|it| it.1), now),
            cached: BTreeSet::new(),
            unwanted: BTreeSet::new(),
            started: now,
        }
    }

    fn review(&mut self, now: ProtocolTime) {
        let cached = self.cached.iter().map(|&object| CachedObject {
            object,
            size: 1,
            is_wanted: !self.unwanted.contains(&object),
        });
        let duplicates = self.protocol.review(&cached.collect::<Vec<_>>(), now);
        let is_evicted =
            |it: &ObjectId| self.unwanted.contains(it) && !self.protocol.is_pinned(*it);
        (self.cached).retain(|it| !duplicates.contains(it) && !is_evicted(it));
        self.unwanted.retain(|it| self.cached.contains(it));
    }
}

/// The id by which node `of` knows `node`.
fn peer(of: usize, node: usize) -> PeerId {
    PeerId(NEIGHBOURS[of].iter().position(|it| it.0 == node).unwrap())
}

impl TestNetwork {
    fn new(seed: u64, allowance: PeerTraffic) -> Self {
        Self {
            nodes: (0..4)
                .map(|it| TestNode::new(it, allowance, 1_000))
                .collect(),
            in_flight: Vec::new(),
            loss: 0.0,
            delay: 1,
            now: 1_000,
            rng: SmallRng::seed_from_u64(seed),
        }
    }

    fn run(&mut self, steps: u64) {
        (0..steps).for_each(|_| self.step());
    }

    fn step(&mut self) {
        self.now += 1;
        let now = self.now;
        let arrived: Vec<_> = self.in_flight.extract_if(.., |it| it.0 <= now).collect();
        for (_, from, to, message) in arrived {
            self.nodes[to]
                .protocol
                .receive(peer(to, from), message, now);
        }
        for (from, neighbours) in NEIGHBOURS.iter().enumerate() {
            let is_due = (now + from as u64).is_multiple_of(INTERVAL);
            if is_due {
                self.nodes[from].review(now);
            }
            for &(to, _) in *neighbours {
                if is_due || self.nodes[from].protocol.has_pending(peer(from, to)) {
                    self.send(from, to);
                }
            }
        }
    }

    fn send(&mut self, from: usize, to: usize) {
        let protocol = &mut self.nodes[from].protocol;
        let message = protocol.message_for(peer(from, to), self.now);
        let json = serde_json::to_string(&message).unwrap();
        for _copy in 0..self.rng.random_range(1..=2) {
            if !self.rng.random_bool(self.loss) {
                let arrival = self.now + self.rng.random_range(1..=self.delay);
                (self.in_flight).push((arrival, from, to, serde_json::from_str(&json).unwrap()));
            }
        }
    }

    /// Returns how many promises there were to check.
    fn assert_promises_hold(&self) -> usize {
        let mut checked = 0;
        for (requester, node) in self.nodes.iter().enumerate() {
            assert!(node.protocol.pinned_bytes() <= MAX_PINNED);
            for object in (0..OBJECTS).map(ObjectId) {
                let Some(supplier) = node.protocol.peer_for(object, self.now) else {
                    continue;
                };
                let index = NEIGHBOURS[requester][supplier.0].0;
                let supplier = &self.nodes[index];
                // Offers made before a restart are void, and expire with their lease.
                if self.now > supplier.started + LEASE + self.delay {
                    let promise =
                        supplier.protocol.peers[peer(index, requester).0].promised_source(object);
                    assert!(
                        promise.is_some(),
                        "{requester} counts on {index} at {}",
                        self.now
                    );
                    assert!(
                        promise != Some(OfferSource::Local) || supplier.cached.contains(&object)
                    );
                    checked += 1;
                }
            }
        }
        checked
    }

    fn holders(&self, object: ObjectId) -> usize {
        let nodes = self.nodes.iter();
        nodes.filter(|node| node.cached.contains(&object)).count()
    }
}

#[test]
fn promises_hold_through_loss_delay_and_restarts_and_duplicates_settle_afterwards() {
    for seed in 0..12 {
        let (mut world, mut checked) = (TestNetwork::new(seed, UNLIMITED), 0);
        for step in 0..2_000 {
            // Periodically, all messages are lost for longer than a lease.
            (world.loss, world.delay) = (if step % 700 > 600 { 1.0 } else { 0.4 }, 12);
            let index = world.rng.random_range(0..4);
            let object = ObjectId(world.rng.random_range(0..OBJECTS));
            let node = &mut world.nodes[index];
            match world.rng.random_range(0..400) {
                0 => *node = TestNode::new(index, UNLIMITED, world.now),
                1..100 if node.cached.len() < MAX_PINNED as usize => {
                    node.cached.insert(object);
                }
                100.. if node.cached.contains(&object) => drop(node.unwanted.insert(object)),
                _ => {}
            }
            world.step();
            checked += world.assert_promises_hold();
        }
        assert!(checked > 10_000, "{checked}");

        (world.loss, world.delay) = (0.0, 1);
        world.run(4 * LEASE);
        for object in (0..OBJECTS).map(ObjectId) {
            assert!(world.holders(object) <= 1, "seed {seed}: {object:?}");
            for node in &world.nodes {
                let is_known = node.protocol.peer_for(object, world.now).is_some();
                assert_eq!(
                    is_known || node.cached.contains(&object),
                    world.holders(object) == 1
                );
            }
        }
    }
}

#[test]
fn of_four_copies_exactly_one_is_kept() {
    let mut world = TestNetwork::new(1, UNLIMITED);
    for node in &mut world.nodes {
        node.cached.extend((0..MAX_PINNED).map(ObjectId));
    }
    world.run(4 * LEASE);
    assert!((0..MAX_PINNED).all(|object| world.holders(ObjectId(object)) == 1));
}

#[test]
fn a_withdrawn_object_stays_until_an_unresponsive_peer_s_lease_expires() {
    let (mut world, object) = (TestNetwork::new(1, UNLIMITED), ObjectId(1));
    world.nodes[0].cached.insert(object);
    world.run(LEASE);
    assert!(
        world.nodes[3]
            .protocol
            .peer_for(object, world.now)
            .is_some()
    );

    world.loss = 1.0;
    world.nodes[0].unwanted.insert(object);
    world.run(LEASE - 2 * INTERVAL);
    assert_eq!(world.holders(object), 1);
    world.run(4 * INTERVAL);
    assert_eq!(world.holders(object), 0);
    assert_eq!(world.nodes[3].protocol.peer_for(object, world.now), None);
}

#[test]
fn a_peer_that_only_takes_is_cut_off_at_the_allowance_until_it_gives() {
    let traffic = |requests| PeerTraffic {
        bytes: 1_000 * requests,
        requests,
    };
    let (mut world, object) = (TestNetwork::new(1, traffic(10)), ObjectId(1));
    world.nodes[1].cached.insert(object);
    world.run(LEASE);
    let (taker, mut served) = (peer(1, 2), 0);
    let giver = &mut world.nodes[1].protocol;
    while giver.source(taker, object, world.now).is_some() {
        giver.record_sent(taker, traffic(1));
        served += 1;
    }
    assert_eq!(served, 10);

    world.nodes[2] = TestNode::new(2, traffic(10), world.now);
    world.run(LEASE);
    assert_eq!(world.nodes[2].protocol.peer_for(object, world.now), None);

    world.nodes[1].protocol.record_received(taker, traffic(10));
    world.run(LEASE);
    assert!(
        world.nodes[2]
            .protocol
            .peer_for(object, world.now)
            .is_some()
    );
}

#[test]
fn the_network_that_is_asked_more_offers_less_until_the_flows_are_even() {
    let traffic = |requests| PeerTraffic {
        bytes: requests,
        requests,
    };
    let mut world = TestNetwork::new(1, traffic(20_000));
    // If both offered everything, the second network would request twice as much.
    for _ in 0..1_500 {
        for (giver, taker, demand) in [(1, 2, 400.0), (2, 1, 200.0)] {
            let share = world.nodes[giver]
                .protocol
                .peer_status(peer(giver, taker), world.now)
                .share;
            let flow = traffic((demand * share) as u64);
            world.nodes[giver]
                .protocol
                .record_sent(peer(giver, taker), flow);
            world.nodes[taker]
                .protocol
                .record_received(peer(taker, giver), flow);
        }
        world.run(INTERVAL);
    }
    let TrafficTotals {
        sent: given,
        received: taken,
    } = world.nodes[1]
        .protocol
        .peer_status(peer(1, 2), world.now)
        .traffic;
    assert!(taken.requests > 250_000, "{taken:?}");
    assert!(
        given.requests < 20_000 + taken.requests * 11 / 10,
        "{given:?} {taken:?}"
    );
}
