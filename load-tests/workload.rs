//! The workloads of the speed benchmark.

use anyhow::Context;
use farthing::demo::{NO_STORE, Object, zipf};
use xxhash_rust::xxh3::xxh3_64;

use crate::proxies::{CacheCapacity, ClientProtocol, ProxyUnderTest};

pub const WORKLOADS: &[Workload] = &[
    HOT,
    HOT.with_object_size("hot-100k", 100 << 10),
    HOT.with_object_size("hot-1m", 1 << 20),
    Workload {
        name: "relay",
        is_cacheable: false,
        ..HOT
    },
    Workload {
        catalog: 100_000,
        ..HOT.with_object_size("zipf", 16 << 10)
    },
    HOT.with_protocol("tls", ClientProtocol::Tls),
    HOT.with_protocol("http2", ClientProtocol::Http2),
    HOT.with_protocol("tunnel", ClientProtocol::Tunnel),
    HOT.with_protocol("tunnel", ClientProtocol::Tunnel)
        .with_object_size("tunnel-1m", 1 << 20),
    Workload {
        name: "disk",
        catalog: 4,
        connections: 8,
        capacity: CacheCapacity {
            bytes: 32 << 20,
            disk: 1 << 30,
            object_size: 100 << 20,
        },
        ..HOT
    },
    Workload {
        name: "disk-small",
        catalog: 20_000,
        mix: RequestMix::Uniform,
        capacity: CacheCapacity {
            bytes: 16 << 20,
            disk: 1 << 30,
            object_size: 16 << 10,
        },
        ..HOT
    },
    Workload {
        name: "disk-mix",
        catalog: 100,
        mix: RequestMix::ZipfOfManySizes,
        connections: 8,
        capacity: CacheCapacity {
            bytes: 32 << 20,
            disk: 2 << 30,
            object_size: 1 << 20,
        },
        ..HOT
    },
];

const HOT: Workload = Workload {
    name: "hot",
    catalog: 1,
    mix: RequestMix::Zipf,
    is_cacheable: true,
    protocol: ClientProtocol::Plain,
    connections: 64,
    capacity: CacheCapacity {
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
    mix: RequestMix,
    is_cacheable: bool,
    pub protocol: ClientProtocol,
    pub connections: u32,
    pub capacity: CacheCapacity,
}

#[derive(Clone, Copy)]
enum RequestMix {
    Zipf,
    Uniform,
    /// From 1 KiB to 100 MiB, spread evenly on a log scale, whatever an object's popularity.
    ZipfOfManySizes,
}

impl Workload {
    pub fn named(name: &str) -> anyhow::Result<&'static Self> {
        let names: Vec<_> = WORKLOADS.iter().map(|workload| workload.name).collect();
        let workload = WORKLOADS.iter().find(|workload| workload.name == name);
        workload.with_context(|| format!("the workloads are {}", names.join(", ")))
    }

    pub fn is_supported_by(&self, proxy: &ProxyUnderTest) -> bool {
        proxy.protocols.contains(&self.protocol) && (proxy.has_disk || self.capacity.disk == 0)
    }

    /// oha picks uniformly from this list, so each object is repeated in proportion to its
    /// popularity.
    pub fn requests(&self) -> Vec<Object> {
        let requests = zipf(self.catalog, self.capacity.object_size);
        let mut requests: Vec<_> = requests.take(self.catalog as usize * 5).collect();
        match self.mix {
            RequestMix::Zipf => {}
            RequestMix::Uniform => {
                requests.truncate(self.catalog as usize);
                for (index, object) in requests.iter_mut().enumerate() {
                    object.name = index.to_string();
                }
            }
            RequestMix::ZipfOfManySizes => {
                for object in &mut requests {
                    let share = xxh3_64(object.name.as_bytes()) as f64 / u64::MAX as f64;
                    object.size = (1024.0 * (100.0 * 1024.0_f64).powf(share)) as u64;
                }
            }
        }
        if !self.is_cacheable {
            for object in &mut requests {
                object.name = NO_STORE.into();
            }
        }
        requests
    }

    const fn with_object_size(self, name: &'static str, object_size: u64) -> Self {
        let capacity = CacheCapacity {
            object_size,
            ..self.capacity
        };
        Self {
            name,
            capacity,
            ..self
        }
    }

    const fn with_protocol(self, name: &'static str, protocol: ClientProtocol) -> Self {
        Self {
            name,
            protocol,
            ..self
        }
    }
}
