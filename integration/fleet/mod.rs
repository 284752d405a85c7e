//! One address for everything that a fleet of build machines downloads.

mod clients;
mod credentials;
mod env;
mod git;
mod mounts;
mod prefetch;
mod scenario;

use crate::harness::*;

fn get(proxy: &Farthing, path: &str) -> Call {
    Call::direct(proxy.address(), "GET", path)
}

/// An `[[origin]]` at the proxy's own address. `keys` is the rest of its table.
fn mount(setup: Setup, upstream: &str, keys: &str) -> Setup {
    setup.origin("127.0.0.1", format!("upstream = '{upstream}'\n{keys}"))
}

fn sha256(bytes: &[u8]) -> String {
    let digest = ring::digest::digest(&ring::digest::SHA256, bytes);
    data_encoding::HEXLOWER.encode(digest.as_ref())
}
