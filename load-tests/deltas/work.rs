//! The transfers that are measured. Each fetches an old version, if it has one, and then the new.

use std::io::Write;
use std::path::Path;
use std::time::Duration;

use anyhow::Context;
use bytes::Bytes;
use data_encoding::{BASE64, HEXLOWER};
use flate2::Compression;
use flate2::write::GzEncoder;
use rand::rngs::SmallRng;
use rand::{Rng, RngExt, SeedableRng};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::link::LinkShape;
use super::packages::{DJANGO, NUMPY, PackageVersions, build_image, shell};
use super::pair::{NodePair, Transfer};

pub async fn upgrades(
    program: &Path,
    packages: &[PackageVersions],
) -> anyhow::Result<Vec<Transfer>> {
    let mut transfers = Vec::new();
    for package in packages {
        let pair = NodePair::start(program, package.registry, LinkShape::LOOPBACK).await?;
        let fetch = async |version| {
            let file = package.download(version).await?;
            let name = file.file_name().unwrap_or_default().display();
            let path = format!("/{:x}/{name}", rand::random::<u64>());
            pair.fetch(&path, LASTING, std::fs::read(&file)?.into())
                .await
        };
        fetch(package.old).await?;
        transfers.push(Transfer {
            name: format!("{} {} to {}", package.name, package.old, package.new),
            ..fetch(package.new).await?
        });
    }
    let mut total = Transfer {
        name: "these together".into(),
        ..Transfer::default()
    };
    for transfer in &transfers {
        total.bytes += transfer.bytes;
        total.link_bytes += transfer.link_bytes;
        total.far_cpu_seconds += transfer.far_cpu_seconds;
        total.near_cpu_seconds += transfer.near_cpu_seconds;
        total.far_peak_bytes = total.far_peak_bytes.max(transfer.far_peak_bytes);
        total.near_peak_bytes = total.near_peak_bytes.max(transfer.near_peak_bytes);
    }
    transfers.push(total);
    Ok(transfers)
}

pub async fn image(program: &Path) -> anyhow::Result<Transfer> {
    let pair = NodePair::start(program, "oci", LinkShape::LOOPBACK).await?;
    pair.origin.put("/v2/", &[], "{}".into())?;
    let pull = async |tag: &str, django, numpy| {
        let folder = TempDir::new()?;
        let wheels = [DJANGO.download(django).await?, NUMPY.download(numpy).await?];
        build_image(folder.path(), &wheels).await?;
        let size = publish(&pair, &folder.path().join("image"), tag)?;
        let script = format!(
            "skopeo copy --insecure-policy --src-tls-verify=false docker://{}/app:{tag} dir:pulled",
            pair.near_address
        );
        let pulling = async { shell(folder.path(), &script).await.map(drop) };
        pair.measure("image, pulled by tag", size, pulling).await
    };
    pull("1", DJANGO.old, NUMPY.old).await?;
    pull("2", DJANGO.new, NUMPY.new).await
}

/// Serves the image in `folder` as a registry would. Returns the size of its blobs.
fn publish(pair: &NodePair, folder: &Path, tag: &str) -> anyhow::Result<u64> {
    let manifest = std::fs::read(folder.join("manifest.json"))?;
    let (parsed, mut size): (Value, _) = (serde_json::from_slice(&manifest)?, 0);
    for blob in [&parsed["config"], &parsed["layers"][0]] {
        let digest = blob["digest"].as_str().context("a blob has no digest")?;
        let body = std::fs::read(folder.join(digest.trim_start_matches("sha256:")))?;
        size += body.len() as u64;
        (pair.origin).put(&format!("/v2/app/blobs/{digest}"), &[], body.into())?;
    }
    let headers = [("content-type", "application/vnd.oci.image.manifest.v1+json")];
    (pair.origin).put(
        &format!("/v2/app/manifests/{tag}"),
        &headers,
        manifest.into(),
    )?;
    Ok(size)
}

pub async fn documents(program: &Path) -> anyhow::Result<Vec<Transfer>> {
    let pair = NodePair::start(program, "apt", LinkShape::LOOPBACK).await?;
    let (folder, mut transfers) = (TempDir::new()?, Vec::new());
    for (entries, changes) in [(50_000, 500), (5_000, 100), (5_000, 5)] {
        let (old, new) = (index(entries, 0), index(entries, changes));
        std::fs::write(folder.path().join("old"), &old)?;
        std::fs::write(folder.path().join("new"), &new)?;
        let patch = shell(
            folder.path(),
            "zstd -9 --long=30 --patch-from=old --stdout new",
        )
        .await?;
        let path = format!("/{}/index.json", "i".repeat(transfers.len() + 1));
        pair.fetch(&path, "no-cache", old).await?;
        transfers.push(Transfer {
            name: format!("index of {entries}, with {changes} new and {changes} changed"),
            zstd_bytes: Some(patch.len() as u64),
            ..pair.fetch(&path, "no-cache", new).await?
        });
    }
    // The headers of one request and its response, which no delta can save.
    transfers.push(Transfer {
        name: "an index that is only `[]`".into(),
        ..pair
            .fetch("/empty/index.json", "no-cache", "[]".into())
            .await?
    });
    Ok(transfers)
}

fn index(entries: usize, changes: usize) -> Bytes {
    let entry = |random: &mut SmallRng| {
        let ([name, size], [major, minor]) =
            (random.random::<[u16; 2]>(), random.random::<[u8; 2]>());
        let sha256 = HEXLOWER.encode(&random.random::<[u8; 32]>());
        let version = format!("{major}.{minor}");
        json!({ "name": format!("package{name}"), "version": version, "size": size, "sha256": sha256 })
    };
    let random = &mut SmallRng::seed_from_u64(entries as u64);
    let mut index: Vec<_> = (0..entries).map(|_| entry(random)).collect();
    for _ in 0..changes {
        let [changed, added] = [0; 2].map(|_| random.random_range(0..entries));
        index[changed]["sha256"] = entry(random)["sha256"].take();
        index.insert(added, entry(random));
    }
    Value::from(index).to_string().into()
}

pub async fn random(program: &Path) -> anyhow::Result<Transfer> {
    let pair = NodePair::start(program, "npm", LinkShape::LOOPBACK).await?;
    pair.fetch("/a/random-1.tgz", LASTING, noise(1, 20_000_000).into())
        .await?;
    Ok(Transfer {
        name: "random bytes".into(),
        ..pair
            .fetch("/a/random-2.tgz", LASTING, noise(2, 20_000_000).into())
            .await?
    })
}

pub async fn long_link(program: &Path) -> anyhow::Result<Transfer> {
    let shape = LinkShape {
        round_trip: Duration::from_millis(600),
        bits_per_second: 100e6,
    };
    let pair = NodePair::start(program, "npm", shape).await?;
    Ok(Transfer {
        name: "random bytes, 100 Mbit/s, 600 ms".into(),
        ..pair
            .fetch("/a/random-1.tgz", LASTING, noise(1, 200_000_000).into())
            .await?
    })
}

pub async fn large_layer(program: &Path) -> anyhow::Result<Transfer> {
    let pair = NodePair::start(program, "npm", LinkShape::LOOPBACK).await?;
    pair.fetch("/a/layer-1.tgz", LASTING, layer(1)?).await?;
    Ok(Transfer {
        name: "gzip file of 2 GiB".into(),
        ..pair.fetch("/a/layer-2.tgz", LASTING, layer(2)?).await?
    })
}

/// Files of random base64, flushed one by one as parallel gzip does. Versions differ in 1 of 100.
fn layer(version: u64) -> std::io::Result<Bytes> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    for file in 0..2_048 {
        let seed = if file % 100 == 0 {
            version << 32 | file
        } else {
            file
        };
        encoder.write_all(BASE64.encode(&noise(seed, 1 << 20)).as_bytes())?;
        encoder.flush()?;
    }
    encoder.finish().map(Bytes::from)
}

fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    SmallRng::seed_from_u64(seed).fill_bytes(&mut bytes);
    bytes
}

const LASTING: &str = "max-age=3600";
