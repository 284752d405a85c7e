//! A real Redis with a password, and the clusters that meet in it.

use std::net::SocketAddr;

use super::{SECRET, at};
use crate::harness::*;

pub struct Redis {
    pub address: SocketAddr,
    pub desk: Desk,
    ports: String,
    process: Option<Process>,
}

impl Redis {
    pub async fn start() -> Self {
        let address = closed_port();
        let ports = format!("--port {}", address.port());
        Self::with(address, Desk::empty(), ports).await
    }

    /// Its root is `certs/ca.pem` on its desk.
    pub async fn with_tls() -> Self {
        let (address, desk) = (closed_port(), Desk::empty());
        let (ip, port) = (address.ip(), address.port());
        desk.sh(format!("farthing cert {ip}")).await;
        let ports = format!(
            "--port 0 --tls-port {port} --tls-auth-clients no \
             --tls-cert-file certs/{ip}.pem --tls-key-file certs/{ip}.key"
        );
        Self::with(address, desk, ports).await
    }

    async fn with(address: SocketAddr, desk: Desk, ports: String) -> Self {
        let mut redis = Self {
            address,
            desk,
            ports,
            process: None,
        };
        redis.restart().await;
        redis
    }

    /// It comes back empty.
    pub async fn restart(&mut self) {
        self.stop();
        let (ip, ports) = (self.address.ip(), &self.ports);
        let process = (self.desk).start(format!(
            "exec redis-server --bind {ip} {ports} --save '' --requirepass hush"
        ));
        process.wait_for_output("Ready to accept").await;
        self.process = Some(process);
    }

    pub fn stop(&mut self) {
        self.process = None;
    }

    pub fn url(&self) -> String {
        format!("redis://:hush@{}", self.address)
    }

    pub fn node(&self) -> Setup {
        let store = self.url();
        at(closed_port()).toml(format!(
            "cluster = {{ store = '{store}', secret = '{SECRET}' }}"
        ))
    }

    /// Starts `count` nodes with `toml`, and waits until they know each other.
    pub async fn cluster(&self, count: usize, toml: &str) -> Vec<Farthing> {
        let mut nodes = Vec::new();
        for _ in 0..count {
            nodes.push(self.node().toml(toml).start().await);
        }
        meet(&nodes).await;
        nodes
    }
}

pub async fn meet(nodes: &[Farthing]) {
    for node in nodes {
        eventually("the nodes to meet", async || {
            node.metric("farthing_cluster_nodes").await == nodes.len() as f64
                && node.metric("farthing_cluster_store_up").await == 1.0
        })
        .await;
    }
}

/// A URL on `origin` that belongs to `owner`.
pub async fn owned_by(owner: &Farthing, origin: &Origin) -> String {
    for n in 0.. {
        let url = origin.url(&format!("/owned/{n}"));
        if is_owner(owner, &url).await {
            return url;
        }
    }
    unreachable!()
}

pub async fn is_owner(node: &Farthing, url: &str) -> bool {
    let explained = node.admin("GET", &format!("/api/explain?url={url}")).await;
    explained.json()["owner"].is_null()
}
