//! Programs that others wrote agree on the formats.

use std::fs;
use std::process::Command;

use data_encoding::BASE32_NOPAD;
use ring::digest::{SHA256, digest};

use super::mirror::{Mirror, spoil_the_end};
use super::site::{SUFFIX, Site};
use crate::harness::*;

#[tokio::test]
async fn openssl_reads_our_keys_and_we_read_its() {
    let site = Site::new().await;
    let principal = async || {
        let export = "pkey -in key.pem -pubout -outform DER -out public.der";
        site.run_outsider("openssl", export).await.assert_success();
        let der = fs::read(site.path("public.der")).unwrap();
        let hash = digest(&SHA256, &der[der.len() - 32..]);
        BASE32_NOPAD.encode(hash.as_ref()).to_lowercase()
    };
    assert_eq!(principal().await, site.principal);

    let generate = "genpkey -algorithm ed25519 -out key.pem";
    site.run_outsider("openssl", generate)
        .await
        .assert_success();
    let _publisher = site.publish("").await;

    let name = format!("www.{}", principal().await);
    site.resolver.call("GET", &name).await.assert_status(200);
}

#[tokio::test]
async fn python_verifies_a_response_and_sees_when_it_is_altered() {
    let site = Site::new().await;
    site.write("a b.txt", "hello");
    let (publisher, mirror) = (site.publish("").await, Mirror::start().await);
    mirror.follow(&publisher);
    let root = env!("CARGO_MANIFEST_DIR");
    fs::copy(
        format!("{root}/integration/names/verify.py"),
        site.path("verify.py"),
    )
    .unwrap();
    let python = format!("{root}/target/python/bin/python");
    let line = format!(
        "verify.py www.{} {} /a%20b.txt?x=1",
        site.principal,
        mirror.origin.url("")
    );

    site.run_outsider(&python, &line)
        .await
        .assert_success()
        .assert_prints("hello");

    mirror.tamper(|reply| {
        drop(
            reply
                .headers
                .insert("content-type", "text/html".parse().unwrap()),
        )
    });
    site.run_outsider(&python, &line)
        .await
        .assert_complains("InvalidSignature");
}

#[tokio::test]
async fn aria2_verifies_a_download_by_the_headers_and_by_the_document() {
    let site = Site::new().await;
    let file = content(mebibytes(2) + 5);
    site.write("disk.img", &file);
    let mirror = Mirror::start().await;
    let publisher = site.publish(&mirror.location()).await;
    mirror.follow(&publisher);
    let head = Call::direct(publisher.address, "HEAD", "/disk.img").await;
    let link = head
        .headers
        .get_all("link")
        .iter()
        .next_back()
        .unwrap()
        .to_str()
        .unwrap();
    assert_contains(link, "rel=describedby");
    let document = link.split(['<', '>']).nth(1).unwrap();
    let aria2 = async |folder: &str, url: &str| {
        let options = "--no-conf --all-proxy= --http-proxy= --max-tries=1 --enable-dht=false";
        site.run_outsider("aria2c", &format!("{options} -d {folder} {url}"))
            .await
    };

    for (folder, url) in [
        ("headers", &*publisher.url("/disk.img")),
        ("document", document),
    ] {
        aria2(folder, url).await.assert_success();
        assert!(fs::read(site.path(folder).join("disk.img")).unwrap() == file);
    }

    mirror.tamper(spoil_the_end);
    let checksum_failed = 32;
    aria2("a", &mirror.origin.url("/disk.img"))
        .await
        .assert_exit(checksum_failed);
    aria2("b", document)
        .await
        .assert_prints("Invalid checksum index=2");
}

#[tokio::test]
async fn dig_resolves_a_name_to_its_publisher() {
    let site = Site::new().await;
    let (principal, resolver) = (&site.principal, site.resolver.url());
    for options in [
        "--label www --location http://127.0.0.7:81 --location http://[::1]",
        "--label alias --location https://mirror.example/pub",
        "--label far --delegate http://127.0.0.8:5300",
    ] {
        let register = format!("register --key key.pem --resolver {resolver} {options}");
        site.run(&register).await.assert_success();
    }
    let dig = async |question: String| {
        let (ip, port) = (site.resolver.dns.ip(), site.resolver.dns.port());
        let answer = site
            .run_outsider("dig", &format!("-r @{ip} -p {port} {question}"))
            .await;
        answer.assert_success().stdout.trim().to_owned()
    };
    let name = |label: &str| format!("{label}{principal}.{SUFFIX}");

    assert_eq!(
        dig(name("www.").to_uppercase() + " +short").await,
        "127.0.0.7"
    );
    assert_eq!(dig(name("www.") + " AAAA +tcp +short").await, "::1");
    assert_eq!(dig(name("alias.") + " +short").await, "mirror.example.");
    assert_contains(&dig(name("far.")).await, "127.0.0.8");
    assert_contains(&dig(name("none.")).await, "NXDOMAIN");
    assert_contains(&dig(name("www.") + " MX").await, "ANSWER: 0, AUTHORITY: 1");
    assert_contains(&dig(name("")).await, "NOERROR");
    assert_contains(&dig("other.example".into()).await, "REFUSED");
}

#[tokio::test]
async fn chromium_finds_the_proxy_by_wpad_and_opens_a_site_with_relative_links() {
    let site = Site::new().await;
    site.write(
        "docs/index.html",
        "<link rel=stylesheet href=../a.css><body><script src=a.js></script>",
    );
    site.write("a.css", "body { color: rgb(1, 2, 3) }");
    site.write(
        "docs/a.js",
        "document.body.append(getComputedStyle(document.body).color)",
    );
    let _publisher = site.publish("").await;
    // Chromium calls its maker whatever it is told. Those requests end here.
    let elsewhere = Origin::answering(|_| Answer::status(403)).await;
    let proxy = site.edge().upstream("*", &elsewhere).start().await;

    let mut chromium = Command::new("chromium");
    chromium.args(CHROMIUM_FLAGS.split_whitespace());
    if rustix::process::geteuid().is_root() {
        chromium.arg("--no-sandbox");
    }
    let hosts = format!(
        "MAP wpad {}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        proxy.address()
    );
    chromium
        .arg(format!(
            "--user-data-dir={}",
            site.path("profile").display()
        ))
        .arg(format!("--host-resolver-rules={hosts}"))
        .args(["--proxy-auto-detect", "--dump-dom", &site.url("/docs")]);

    run(chromium)
        .await
        .assert_success()
        .assert_prints("rgb(1, 2, 3)");
}

const CHROMIUM_FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync";
