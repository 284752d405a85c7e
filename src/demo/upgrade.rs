//! Fetches two versions of a package through a child and its parent, and counts the bytes that
//! cross the link between them.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, ensure};
use bytes::Bytes;
use flate2::Compression;
use flate2::write::GzEncoder;
use http_body_util::BodyExt;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::{Client, FileOrigin};
use crate::config::ProxyConfig;
use crate::server::ProxyServer;

#[derive(Serialize)]
pub struct DemoUpgrade {
    /// Of the new version.
    pub package_bytes: u64,
    /// What fetching it sent across the link, both ways.
    pub link_bytes: u64,
}

pub async fn upgrade() -> anyhow::Result<DemoUpgrade> {
    let origin = FileOrigin::start().await?;
    let parent = start(&origin, "").await?;
    let keys = format!(
        "link = 'priced'\nparents = 'http://{}'",
        parent.proxy_address()
    );
    let child = start(&origin, &keys).await?;
    let fetch = async |version| -> anyhow::Result<_> {
        let (path, package) = (format!("/tool-1.{version}.gz"), package(version)?);
        origin.put(&path, &[("cache-control", "max-age=3600")], package.clone())?;
        let body = Client::new(child.proxy_address()).get(HOST, &path).await?;
        ensure!(
            body.collect().await?.to_bytes() == package,
            "{path} arrived changed"
        );
        Ok((package.len() as u64, link_bytes(&child).await?))
    };
    let (_, before) = fetch(0).await?;
    let (package_bytes, after) = fetch(1).await?;
    child.shutdown().await?;
    parent.shutdown().await?;
    Ok(DemoUpgrade {
        package_bytes,
        link_bytes: after - before,
    })
}

async fn start(origin: &FileOrigin, hierarchy_keys: &str) -> anyhow::Result<ProxyServer> {
    let config = format!(
        "listen = {{ proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }}
         link = [{{ name = 'priced', per_gb = 1 }}]
         origin = [{{ host = '{HOST}', upstream = 'http://{}' }}]
         [hierarchy]
         secret = 'known only on loopback'
         {hierarchy_keys}",
        origin.address
    );
    Ok(ProxyServer::start(ProxyConfig::parse(&config, Path::new("."))?).await?)
}

async fn link_bytes(node: &ProxyServer) -> anyhow::Result<u64> {
    let admin = node.admin_address();
    let metrics = Client::new(admin)
        .get(&admin.to_string(), "/metrics")
        .await?;
    let metrics = metrics.collect().await?.to_bytes();
    let samples = str::from_utf8(&metrics)?.lines();
    (samples.filter(|line| line.starts_with("farthing_link_bytes_total")))
        .map(|line| line.rsplit(' ').next()?.parse::<u64>().ok())
        .sum::<Option<u64>>()
        .context("cannot read the link's metrics")
}

/// Made-up source code, gzipped. Each version rewrites the same few functions.
fn package(version: u32) -> std::io::Result<Bytes> {
    let (mut random, mut source) = (SmallRng::seed_from_u64(1), String::new());
    for function in 0..FUNCTIONS {
        let [a, b] = random.random::<[u16; 2]>().map(u32::from);
        let b = b + version * u32::from(function % CHANGE_INTERVAL == 0);
        source += &format!("function step{function}(x) {{ return x * {a} + {b}; }}\n");
    }
    let mut encoder = GzEncoder::new(Vec::new(), Compression::default());
    encoder.write_all(source.as_bytes())?;
    encoder.finish().map(Bytes::from)
}

const HOST: &str = "packages.example";
const FUNCTIONS: u32 = 20_000;
const CHANGE_INTERVAL: u32 = 5_000;
