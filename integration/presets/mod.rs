//! Each preset with its real client, and the downloads that broke other proxies.

mod apt;
mod digests;
mod former;
mod games;
mod huggingface;
mod indexes;
mod lifecycle;
mod oci;
mod outages;
pub mod packages;
mod purges;
mod registries;
mod s3;
mod sharing;
mod trust;
mod upstream;

use std::net::SocketAddr;

use bytes::Bytes;
use tokio::net::TcpStream;

use crate::harness::*;

/// A farthing whose own address mirrors `upstream`.
async fn mirror(preset: &str, upstream: impl AsRef<str>) -> Farthing {
    mirror_setup(preset, upstream.as_ref(), "").start().await
}

fn mirror_setup(preset: &str, upstream: &str, keys: &str) -> Setup {
    let keys = format!("preset = '{preset}'\nupstream = '{upstream}'\n{keys}");
    Farthing::setup().origin("127.0.0.1", keys)
}

fn url(proxy: &Farthing, path: &str) -> String {
    format!("http://{}{path}", proxy.address())
}

fn get(proxy: &Farthing, path: &str) -> Call {
    Call::direct(proxy.address(), "GET", path)
}

/// Has two clients with empty caches run `script`, which leaves the payload in `file`. Only the
/// first may move it over the link.
async fn assert_bought_once(proxy: &Farthing, script: &str, file: &str) {
    let mut bought = Vec::new();
    for _ in 0..2 {
        let before = proxy.downloaded().await;
        assert_downloads(script, file, &payload()).await;
        bought.push(proxy.downloaded().await - before);
    }
    assert!(bought[0] > PAYLOAD as f64, "{bought:?}");
    assert!(bought[1] < 8_000.0, "{bought:?}");
}

/// Has a client with an empty cache run `script`, which must leave `expected` in `file`.
async fn assert_downloads(script: &str, file: &str, expected: &[u8]) {
    let client = Desk::empty();
    client.sh(format!("{script}\ncp {file} result")).await;
    assert!(client.read("result") == expected);
}

/// As long as the payload, so that only the bytes tell them apart.
fn other_payload() -> Bytes {
    payload().iter().rev().copied().collect()
}

pub fn payload() -> Bytes {
    content(PAYLOAD)
}

async fn wait_for_port(address: SocketAddr) {
    let is_open = async || TcpStream::connect(address).await.is_ok();
    eventually("a server to listen", is_open).await;
}

fn sha256(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    data_encoding::HEXLOWER.encode(digest.as_ref())
}

/// More than two slices.
const PAYLOAD: usize = 2_500_000;
