//! Many farthings: a cluster, a hierarchy, and sharing between networks.

mod cluster;
pub mod database;
mod hierarchy;
mod purges;
mod sharing;

use crate::harness::*;

/// Each path is a fresh file of `size` bytes.
async fn files(size: usize) -> Origin {
    let content = content(size);
    Origin::answering(move |request| Answer::file(request, &content)).await
}

/// A setup whose proxy port is known before it starts, and is the same after a restart.
fn at(address: std::net::SocketAddr) -> Setup {
    Farthing::setup().toml(format!("listen.proxy = '{address}'"))
}

/// Whether the farthing that supplied it had it already.
fn was_hit_at(supplier: &str, reply: &Reply) -> bool {
    let status = reply.header("cache-status").unwrap();
    status.starts_with(&format!("farthing-{supplier}; hit"))
}

const SECRET: &str = "sixteen characters or more";
