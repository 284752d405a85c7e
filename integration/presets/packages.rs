//! Files on a host of their own, forms of npm metadata, and packages for other scenarios.

use serde_json::json;

use super::{assert_bought_once, get, mirror, payload, sha256, url};
use crate::harness::*;

pub async fn publish_deb(repository: &Desk, payload: &[u8]) {
    let control = "Package: coin\nVersion: 1\nArchitecture: all\n\
                   Maintainer: farthing\nDescription: a coin\n";
    repository.write("tree/DEBIAN/control", control);
    repository.write("tree/payload", payload);
    let build = "mkdir -p pool; chmod 755 tree/DEBIAN; dpkg-deb -Znone -b tree pool/coin.deb";
    repository.sh(build).await;
    let stanza = |name: &str| {
        let file = repository.read(name);
        (sha256(&file), file.len())
    };
    let (hash, size) = stanza("pool/coin.deb");
    let entry = format!("{control}Filename: pool/coin.deb\nSize: {size}\nSHA256: {hash}\n");
    repository.write("Packages", entry);
    let (hash, size) = stanza("Packages");
    let date = "Date: Thu, 01 Jan 2026 00:00:00 UTC";
    repository.write(
        "Release",
        format!("{date}\nSHA256:\n {hash} {size} Packages\n"),
    );
}

/// apt with a root folder of its own, which keeps the system's sources and settings out.
pub fn apt_download(repository: &str) -> String {
    format!(
        r#"mkdir -p etc/apt/apt.conf.d etc/apt/preferences.d var/lib/apt/lists/partial \
             var/cache/apt/archives/partial var/lib/dpkg
           touch var/lib/dpkg/status
           echo "Dir \"$PWD\"; APT::Sandbox::User \"$(id -un)\";" > apt.conf
           echo 'deb [trusted=yes] {repository} /' > etc/apt/sources.list
           export APT_CONFIG="$PWD/apt.conf"
           apt-get update --error-on=any
           apt-get download coin
           dpkg-deb -x coin_1_all.deb ."#
    )
}

#[tokio::test]
async fn pip_is_led_through_the_cache_to_a_file_on_another_host() {
    let (index, files) = (Desk::empty(), Desk::empty());
    let (upstream, file_host) = (index.serve().await, files.serve().await);
    publish_wheel(&index, &files, &file_host.url("")).await;
    let proxy = mirror("pypi", upstream.url("")).await;

    let install = pip_install(&url(&proxy, "/simple"));
    assert_bought_once(&proxy, &install, "site/coin/payload").await;
    assert_eq!(file_host.requests_seen(), 1);

    // Only what the index has linked to can be had from another host.
    let page = get(&proxy, "/simple/coin/").await.text();
    let link = page.split('"').nth(1).unwrap().split('#').next().unwrap();
    let forged = link.replace("coin-1", "coin-2");
    proxy.get(forged).reverse().await.assert_status(403);
    assert_eq!(file_host.requests_seen(), 1);
}

pub async fn publish_wheel(index: &Desk, files: &Desk, files_url: &str) {
    let (wheel, about) = ("coin-1-py3-none-any.whl", "coin-1.dist-info");
    files.write("coin/payload", payload());
    let metadata = "Metadata-Version: 2.1\nName: coin\nVersion: 1\n";
    files.write(&format!("{about}/METADATA"), metadata);
    let tags = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n";
    files.write(&format!("{about}/WHEEL"), tags);
    files.write(&format!("{about}/RECORD"), "");
    (files.sh(format!("python -m zipfile -c {wheel} coin {about}"))).await;
    let hash = sha256(&files.read(wheel));
    let anchor = format!(r#"<a href="{files_url}/{wheel}#sha256={hash}">{wheel}</a>"#);
    index.write("simple/coin/index.html", format!("<!DOCTYPE html>{anchor}"));
}

pub fn pip_install(index: &str) -> String {
    format!(
        "PIP_CONFIG_FILE=/dev/null pip install --disable-pip-version-check --retries 0 \
         --index-url {index} --target site coin"
    )
}

#[tokio::test]
async fn the_short_and_the_full_form_of_npm_metadata_are_kept_apart() {
    const SHORT: &str = "application/vnd.npm.install-v1+json";
    let upstream = Origin::answering(|request| {
        let form = json!({ "form": request.header("accept") });
        Answer::file(request, &form.to_string().into())
    })
    .await;
    let proxy = mirror("npm", upstream.url("")).await;

    for round in 0..2 {
        for form in [SHORT, "application/json"] {
            let reply = get(&proxy, "/coin").header("accept", form).await;
            assert_eq!(reply.json()["form"], form);
            reply.assert_cache_status("fwd-status", ["200", "304"][round]);
        }
    }
}

#[tokio::test]
async fn cargo_buys_a_crate_once_from_a_download_host() {
    let (index, files) = (Desk::empty(), Desk::empty());
    let (upstream, file_host) = (index.serve().await, files.serve().await);
    let package = |name| format!("[package]\nname = '{name}'\nversion = '1.0.0'\n");
    files.write("coin-1.0.0/Cargo.toml", package("coin"));
    files.write("coin-1.0.0/src/lib.rs", "");
    files.write("coin-1.0.0/payload", payload());
    (files.sh("mkdir -p dl/coin/1.0.0; tar czf dl/coin/1.0.0/download coin-1.0.0")).await;
    let hash = sha256(&files.read("dl/coin/1.0.0/download"));
    let entry =
        json!({ "name": "coin", "vers": "1.0.0", "deps": [], "features": {}, "cksum": hash });
    index.write("co/in/coin", entry.to_string());
    index.write(
        "config.json",
        json!({ "dl": file_host.url("/dl") }).to_string(),
    );
    let proxy = mirror("cargo", upstream.url("")).await;

    let fetch = format!(
        r#"mkdir src; touch src/lib.rs
           echo "{}[dependencies]\ncoin = {{ version = '1', registry = 'mirror' }}" > Cargo.toml
           CARGO_REGISTRIES_MIRROR_INDEX=sparse+{} cargo fetch"#,
        package("purse"),
        url(&proxy, "/")
    );
    let unpacked = ".cargo/registry/src/*/coin-1.0.0/payload";
    assert_bought_once(&proxy, &fetch, unpacked).await;
    assert_eq!(file_host.requests_seen(), 1);
}
