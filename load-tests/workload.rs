//! The workloads of the speed benchmark.

use anyhow::Context;
use farthing::demo::{NO_STORE, Object, zipf};

use crate::peers::{Peer, Room, Wire};

pub const WORKLOADS: &[Workload] = &[
    HOT,
    HOT.of("hot-100k", 100 << 10),
    HOT.of("hot-1m", 1 << 20),
    Workload {
        name: "relay",
        is_cacheable: false,
        ..HOT
    },
    Workload {
        catalog: 100_000,
        ..HOT.of("zipf", 16 << 10)
    },
    HOT.by("tls", Wire::Tls),
    HOT.by("http2", Wire::Http2),
    HOT.by("tunnel", Wire::Tunnel),
    HOT.by("tunnel", Wire::Tunnel).of("tunnel-1m", 1 << 20),
    Workload {
        name: "disk",
        catalog: 4,
        connections: 8,
        room: Room {
            bytes: 32 << 20,
            disk: 1 << 30,
            object_size: 100 << 20,
        },
        ..HOT
    },
];

const HOT: Workload = Workload {
    name: "hot",
    catalog: 1,
    is_cacheable: true,
    wire: Wire::Plain,
    connections: 64,
    room: Room {
        bytes: 64 << 20,
        disk: 0,
        object_size: 1 << 10,
    },
};

#[derive(Clone, Copy)]
pub struct Workload {
    pub name: &'static str,
    /// How many objects there are.
    catalog: u32,
    is_cacheable: bool,
    pub wire: Wire,
    pub connections: u32,
    pub room: Room,
}

impl Workload {
    pub fn named(name: &str) -> anyhow::Result<&'static Self> {
        let names: Vec<_> = WORKLOADS.iter().map(|workload| workload.name).collect();
        let workload = WORKLOADS.iter().find(|workload| workload.name == name);
        workload.with_context(|| format!("the workloads are {}", names.join(", ")))
    }

    pub fn suits(&self, peer: &Peer) -> bool {
        peer.wires.contains(&self.wire) && (peer.has_disk || self.room.disk == 0)
    }

    /// oha picks uniformly from this list, so each object is repeated in proportion to its
    /// popularity.
    pub fn requests(&self) -> Vec<Object> {
        let requests = zipf(self.catalog, self.room.object_size);
        let mut requests: Vec<_> = requests.take(self.catalog as usize * 5).collect();
        if !self.is_cacheable {
            for object in &mut requests {
                object.name = NO_STORE.into();
            }
        }
        requests
    }

    const fn of(self, name: &'static str, object_size: u64) -> Self {
        let room = Room {
            object_size,
            ..self.room
        };
        Self { name, room, ..self }
    }

    const fn by(self, name: &'static str, wire: Wire) -> Self {
        Self { name, wire, ..self }
    }
}
