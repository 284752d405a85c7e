//! A child and a parent at the two ends of a priced link.

mod bases;
mod faults;
mod reporting;
mod upgrades;

use std::collections::HashMap;
use std::io::Write;
use std::net::SocketAddr;

use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;

use crate::harness::*;

struct Pair {
    child: Farthing,
    parent: Farthing,
}

impl Pair {
    /// Both nodes get `config`.
    async fn start(config: &str) -> Self {
        let parent = parent_setup(config).start().await;
        let child = child_setup(config, parent.address()).start().await;
        Self { child, parent }
    }

    /// Checks that `call` gives `body`. Returns the bytes that crossed the link, as a share of it.
    async fn share(&self, call: Call, body: &[u8]) -> f64 {
        let before = self.child.downloaded().await;
        let reply = call.await;
        reply.assert_status(200).assert_body(body);
        reply.assert_header("content-length", &body.len().to_string());
        (self.child.downloaded().await - before) / body.len() as f64
    }

    async fn get(&self, url: String, body: &[u8]) -> f64 {
        self.share(self.child.get(url), body).await
    }
}

/// Its own link is free, and its port stays the same after a restart.
fn parent_setup(config: &str) -> Setup {
    let address = format!("listen.proxy = '{}'", closed_port());
    let setup = Farthing::setup().toml(SECRET).toml(address).toml(config);
    setup.link("backbone", per_gb(0.0))
}

fn child_setup(config: &str, parent: SocketAddr) -> Setup {
    let hierarchy = format!("hierarchy = {{ parents = 'http://{parent}', link = 'satellite' }}");
    let setup = Farthing::setup().toml(SECRET).toml(hierarchy).toml(config);
    setup.link("satellite", per_gb(2.0))
}

async fn serving(files: &[(&str, &Bytes)]) -> Origin {
    let files = files
        .iter()
        .map(|&(path, body)| (path.to_owned(), body.clone()));
    let files: HashMap<_, _> = files.collect();
    Origin::answering(move |request| Answer::file(request, &files[request.target.as_str()])).await
}

/// Text that zstd can at best halve. The versions of one `length` differ in a line near the start.
fn document(length: usize, version: usize) -> Bytes {
    let mut text = data_encoding::HEXLOWER.encode(&content(length / 2));
    text.insert_str(200, &format!("version {version}\n").repeat(version));
    text.into()
}

fn package(length: usize, version: usize) -> Bytes {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(&document(length, version)).unwrap();
    encoder.finish().unwrap().into()
}

fn is_delta(reply: &Reply) -> bool {
    let status = reply.header("cache-status").unwrap();
    status.contains("; detail=delta, farthing;")
}

const SECRET: &str = "hierarchy.secret = 'sixteen characters or more'";
const SIZE: usize = kilobytes(200);
/// Shares of a body's size: the most that a delta takes, and the least that compression alone does.
const DELTA: f64 = 0.2;
const WHOLE: f64 = 0.8;
