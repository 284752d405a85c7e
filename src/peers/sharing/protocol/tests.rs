//! Simulates two networks of two nodes, with messages lost, delayed, repeated and reordered.

use std::collections::BTreeSet;

use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};

use super::*;

/// The nodes form a chain, with the two border nodes in the middle.
const NEIGHBOURS: [&[(usize, Side)]; 4] = [
    &[(1, Side::Inside)],
    &[(0, Side::Inside), (2, Side::Outside)],
    &[(3, Side::Inside), (1, Side::Outside)],
    &[(2, Side::Inside)],
];
const LEASE: u64 = 60;
const INTERVAL: u64 = 5;
const MOST_PINNED: u64 = 12;
const OBJECTS: u64 = 40;
const ENDLESS: Traffic = Traffic {
    bytes: u64::MAX,
    requests: u64::MAX,
};

struct World {
    nodes: Vec<Node>,
    /// Arrival time, sender, receiver and message.
    wire: Vec<(Time, usize, usize, Message)>,
    loss: f64,
    delay: u64,
    now: Time,
    rng: SmallRng,
}

struct Node {
    machine: Machine,
    held: BTreeSet<ObjectId>,
    /// The objects that the node's cache policy would evict.
    unwanted: BTreeSet<ObjectId>,
    started: Time,
}

impl Node {
    fn new(index: usize, allowance: Traffic, now: Time) -> Self {
        let settings = Settings {
            id: NodeId::named(&index.to_string()),
            is_border: NEIGHBOURS[index].len() > 1,
            lease: LEASE,
            most_pinned: MOST_PINNED,
            allowance,
        };
        Self {
            machine: Machine::new(settings, NEIGHBOURS[index].iter().map(|it| it.1), now),
            held: BTreeSet::new(),
            unwanted: BTreeSet::new(),
            started: now,
        }
    }

    fn review(&mut self, now: Time) {
        let held = self.held.iter().map(|&object| Held {
            object,
            size: 1,
            is_wanted: !self.unwanted.contains(&object),
        });
        let duplicates = self.machine.review(&held.collect::<Vec<_>>(), now);
        let is_evicted = |it: &ObjectId| self.unwanted.contains(it) && !self.machine.is_pinned(*it);
        (self.held).retain(|it| !duplicates.contains(it) && !is_evicted(it));
        self.unwanted.retain(|it| self.held.contains(it));
    }
}

/// The id by which node `of` knows `node`.
fn peer(of: usize, node: usize) -> PeerId {
    PeerId(NEIGHBOURS[of].iter().position(|it| it.0 == node).unwrap())
}

impl World {
    fn new(seed: u64, allowance: Traffic) -> Self {
        Self {
            nodes: (0..4).map(|it| Node::new(it, allowance, 1_000)).collect(),
            wire: Vec::new(),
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
        let arrived: Vec<_> = self.wire.extract_if(.., |it| it.0 <= now).collect();
        for (_, from, to, message) in arrived {
            self.nodes[to].machine.receive(peer(to, from), message, now);
        }
        for (from, neighbours) in NEIGHBOURS.iter().enumerate() {
            let is_due = (now + from as u64).is_multiple_of(INTERVAL);
            if is_due {
                self.nodes[from].review(now);
            }
            for &(to, _) in *neighbours {
                if is_due || self.nodes[from].machine.has_news(peer(from, to)) {
                    self.send(from, to);
                }
            }
        }
    }

    fn send(&mut self, from: usize, to: usize) {
        let machine = &mut self.nodes[from].machine;
        let message = machine.message_for(peer(from, to), self.now);
        let json = serde_json::to_string(&message).unwrap();
        for _copy in 0..self.rng.random_range(1..=2) {
            if !self.rng.random_bool(self.loss) {
                let arrival = self.now + self.rng.random_range(1..=self.delay);
                (self.wire).push((arrival, from, to, serde_json::from_str(&json).unwrap()));
            }
        }
    }

    /// Returns how many promises there were to check.
    fn assert_promises_hold(&self) -> usize {
        let mut checked = 0;
        for (asker, node) in self.nodes.iter().enumerate() {
            assert!(node.machine.pinned_bytes() <= MOST_PINNED);
            for object in (0..OBJECTS).map(ObjectId) {
                let Some(supplier) = node.machine.supplier(object, self.now) else {
                    continue;
                };
                let index = NEIGHBOURS[asker][supplier.0].0;
                let supplier = &self.nodes[index];
                // Offers made before a restart are void, and expire with their lease.
                if self.now > supplier.started + LEASE + self.delay {
                    let promise = supplier.machine.neighbours[peer(index, asker).0].promise(object);
                    assert!(
                        promise.is_some(),
                        "{asker} counts on {index} at {}",
                        self.now
                    );
                    assert!(promise != Some(Source::Own) || supplier.held.contains(&object));
                    checked += 1;
                }
            }
        }
        checked
    }

    fn holders(&self, object: ObjectId) -> usize {
        let nodes = self.nodes.iter();
        nodes.filter(|node| node.held.contains(&object)).count()
    }
}

#[test]
fn promises_hold_through_loss_delay_and_restarts_and_duplicates_settle_afterwards() {
    for seed in 0..12 {
        let (mut world, mut checked) = (World::new(seed, ENDLESS), 0);
        for step in 0..2_000 {
            // Periodically, all messages are lost for longer than a lease.
            (world.loss, world.delay) = (if step % 700 > 600 { 1.0 } else { 0.4 }, 12);
            let index = world.rng.random_range(0..4);
            let object = ObjectId(world.rng.random_range(0..OBJECTS));
            let node = &mut world.nodes[index];
            match world.rng.random_range(0..400) {
                0 => *node = Node::new(index, ENDLESS, world.now),
                1..100 if node.held.len() < MOST_PINNED as usize => drop(node.held.insert(object)),
                100.. if node.held.contains(&object) => drop(node.unwanted.insert(object)),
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
                let is_known = node.machine.supplier(object, world.now).is_some();
                assert_eq!(
                    is_known || node.held.contains(&object),
                    world.holders(object) == 1
                );
            }
        }
    }
}

#[test]
fn of_four_copies_exactly_one_is_kept() {
    let mut world = World::new(1, ENDLESS);
    for node in &mut world.nodes {
        node.held.extend((0..MOST_PINNED).map(ObjectId));
    }
    world.run(4 * LEASE);
    assert!((0..MOST_PINNED).all(|object| world.holders(ObjectId(object)) == 1));
}

#[test]
fn a_withdrawn_object_stays_until_a_silent_peer_s_lease_has_run_out() {
    let (mut world, object) = (World::new(1, ENDLESS), ObjectId(1));
    world.nodes[0].held.insert(object);
    world.run(LEASE);
    assert!(world.nodes[3].machine.supplier(object, world.now).is_some());

    world.loss = 1.0;
    world.nodes[0].unwanted.insert(object);
    world.run(LEASE - 2 * INTERVAL);
    assert_eq!(world.holders(object), 1);
    world.run(4 * INTERVAL);
    assert_eq!(world.holders(object), 0);
    assert_eq!(world.nodes[3].machine.supplier(object, world.now), None);
}

#[test]
fn a_peer_that_only_takes_is_cut_off_at_the_allowance_until_it_gives() {
    let traffic = |requests| Traffic {
        bytes: 1_000 * requests,
        requests,
    };
    let (mut world, object) = (World::new(1, traffic(10)), ObjectId(1));
    world.nodes[1].held.insert(object);
    world.run(LEASE);
    let (taker, mut served) = (peer(1, 2), 0);
    let giver = &mut world.nodes[1].machine;
    while giver.source(taker, object, world.now).is_some() {
        giver.gave(taker, traffic(1));
        served += 1;
    }
    assert_eq!(served, 10);

    world.nodes[2] = Node::new(2, traffic(10), world.now);
    world.run(LEASE);
    assert_eq!(world.nodes[2].machine.supplier(object, world.now), None);

    world.nodes[1].machine.took(taker, traffic(10));
    world.run(LEASE);
    assert!(world.nodes[2].machine.supplier(object, world.now).is_some());
}

#[test]
fn the_network_that_is_asked_more_offers_less_until_the_flows_are_even() {
    let traffic = |requests| Traffic {
        bytes: requests,
        requests,
    };
    let mut world = World::new(1, traffic(20_000));
    // If both offered everything, the second network would request twice as much.
    for _ in 0..1_500 {
        for (giver, taker, demand) in [(1, 2, 400.0), (2, 1, 200.0)] {
            let share = world.nodes[giver]
                .machine
                .standing(peer(giver, taker), world.now)
                .share;
            let flow = traffic((demand * share) as u64);
            world.nodes[giver].machine.gave(peer(giver, taker), flow);
            world.nodes[taker].machine.took(peer(taker, giver), flow);
        }
        world.run(INTERVAL);
    }
    let Flows { given, taken } = world.nodes[1].machine.standing(peer(1, 2), world.now).flows;
    assert!(taken.requests > 250_000, "{taken:?}");
    assert!(
        given.requests < 20_000 + taken.requests * 11 / 10,
        "{given:?} {taken:?}"
    );
}
