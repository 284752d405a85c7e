//! Files whose digest an index names: verified, and replaced when the index names another.

use serde_json::json;

use super::upstream::Upstream;
use super::{get, mirror, mirror_setup, other_payload, payload, sha256, url};
use crate::harness::*;

pub async fn index_with_wheel() -> Upstream {
    let upstream = Upstream::start().await;
    upstream.index("/simple/coin/", "/coin.whl", &payload());
    upstream.file("/coin.whl", payload());
    upstream
}

#[tokio::test]
async fn a_wheel_rebuilt_under_its_old_name_matches_the_new_index() {
    let upstream = index_with_wheel().await;
    let setup = mirror_setup("pypi", &upstream.url(""), "").toml("cache.disk = '50MB'");
    let proxy = setup.start().await;
    for wheel in [payload(), other_payload()] {
        upstream.index("/simple/coin/", "/coin.whl", &wheel);
        upstream.file("/coin.whl", wheel.clone());
        get(&proxy, "/simple/coin/").await.assert_status(200);
        get(&proxy, "/coin.whl")
            .await
            .assert_miss()
            .assert_body(&wheel);
        let again = get(&proxy, "/coin.whl")
            .header("cache-control", "no-cache")
            .await;
        again
            .assert_hit()
            .assert_body(wheel)
            .assert_no_header("farthing-digest");
    }
}

#[tokio::test]
async fn a_digest_holds_under_every_name_of_the_mirror() {
    let upstream = index_with_wheel().await;
    let keys = format!("preset = 'pypi'\nupstream = '{}'", upstream.url(""));
    let proxy = Farthing::setup().origin("*", keys).start().await;
    let get = |host, path| proxy.get(format!("http://{host}{path}")).reverse();
    get("a.example", "/simple/coin/").await.assert_status(200);

    upstream.file("/coin.whl", other_payload());
    assert!(get("b.example", "/coin.whl").outcome().await.is_err());
    upstream.file("/coin.whl", payload());
    get("a.example", "/coin.whl").await.assert_miss();
    get("b.example", "/coin.whl").await.assert_hit();
}

#[tokio::test]
async fn a_download_that_failed_its_digest_cannot_be_resumed_until_the_file_is_right() {
    let upstream = index_with_wheel().await;
    let proxy = mirror("pypi", upstream.url("")).await;
    get(&proxy, "/simple/coin/").await.assert_status(200);
    upstream.file("/coin.whl", other_payload());
    let resume = || get(&proxy, "/coin.whl").header("range", "bytes=2000000-");

    assert!(get(&proxy, "/coin.whl").outcome().await.is_err());
    assert!(resume().outcome().await.is_err());
    upstream.file("/coin.whl", payload());
    resume().await.assert_status(200).assert_body(payload());
    resume().await.assert_status(206);
}

#[tokio::test]
async fn a_rebuilt_wheel_matches_an_index_that_gives_only_an_md5() {
    let upstream = Upstream::start().await;
    let proxy = mirror("pypi", upstream.url("")).await;
    for wheel in [payload(), other_payload()] {
        let link = format!(
            "<a href='/coin.whl#md5={:x}'>coin</a>",
            md5::compute(&wheel)
        );
        let page = bytes::Bytes::from(link);
        upstream.route("/simple/coin/", move |it| {
            Answer::file(it, &page).header("content-type", "text/html")
        });
        upstream.file("/coin.whl", wheel.clone());
        get(&proxy, "/simple/coin/").await.assert_status(200);
        get(&proxy, "/coin.whl").await.assert_body(&wheel);
        get(&proxy, "/coin.whl")
            .await
            .assert_hit()
            .assert_body(wheel);
    }
}

#[tokio::test]
async fn a_body_that_fails_the_digest_in_its_index_is_neither_delivered_nor_kept() {
    let hash = sha256(&payload());
    let npm = json!({ "dist": { "tarball": "/coin/1", "integrity": format!("sha256:{hash}") } });
    let cargo = json!({ "name": "coin", "vers": "1", "cksum": hash });
    for (preset, index, text, file) in [
        (
            "pypi",
            "/simple/coin/",
            json!({ "files": [{ "url": "/coin", "hashes": { "sha256": hash } }] }).to_string(),
            "/coin",
        ),
        ("npm", "/coin", npm.to_string(), "/coin/1"),
        ("cargo", "/co/in/coin", cargo.to_string(), "/api/v1/coin-1"),
        (
            "apt",
            "/Packages",
            format!("Filename: ./coin.deb\nSHA256: {hash}"),
            "/coin.deb",
        ),
    ] {
        let upstream = Upstream::start().await;
        let dl = upstream.url("/api/v1/{crate}-{version}");
        upstream.file("/config.json", json!({ "dl": dl }).to_string());
        upstream.file(index, text);
        upstream.file(file, other_payload());
        let proxy = mirror(preset, upstream.url("")).await;

        get(&proxy, index).await.assert_status(200);
        get(&proxy, file).download().await.assert_broken().await;
        upstream.file(file, payload());
        get(&proxy, file).await.assert_miss().assert_body(payload());
        get(&proxy, file).await.assert_hit();

        upstream.file(file, other_payload());
        (proxy.command(&["purge", &url(&proxy, file)]).await).assert_success();
        get(&proxy, file).download().await.assert_broken().await;
    }
}

#[tokio::test]
async fn a_parameter_that_the_client_adds_does_not_escape_the_digest() {
    for (link, asked) in [
        ("/coin.whl", "/coin.whl?a=1&token=2"),
        ("/get?id=1", "/get?id=1&a=1"),
        ("/get?id=1&v=2", "/get?a=1&id=1&v=2&b"),
    ] {
        let (upstream, path) = (Upstream::start().await, link.split('?').next().unwrap());
        upstream.index("/simple/coin/", link, &payload());
        upstream.file(path, other_payload());
        let proxy = mirror("pypi", upstream.url("")).await;
        get(&proxy, "/simple/coin/").await.assert_status(200);

        get(&proxy, asked).download().await.assert_broken().await;
        get(&proxy, "/get?id=2").await.assert_miss();
        upstream.file(path, payload());
        get(&proxy, asked).await.assert_body(payload());
    }
}

#[tokio::test]
async fn ranges_that_add_up_to_a_wrong_file_are_dropped() {
    let upstream = index_with_wheel().await;
    upstream.file("/coin.whl", other_payload());
    let proxy = mirror("pypi", upstream.url("")).await;
    get(&proxy, "/simple/coin/").await;
    let part = |range| get(&proxy, "/coin.whl").header("range", format!("bytes={range}"));
    part("0-999999").await.assert_status(206);
    part("1000000-").await.assert_status(206);

    upstream.file("/coin.whl", payload());
    eventually("the right bytes", async || {
        part("0-9").await.body == payload()[..10]
    })
    .await;
}

#[tokio::test]
async fn a_file_stored_before_its_digest_was_known_is_hashed_and_not_fetched_again() {
    for (stored, downloads) in [(payload(), 1), (other_payload(), 2)] {
        let upstream = index_with_wheel().await;
        upstream.file("/coin.whl", stored);
        let proxy = mirror("pypi", upstream.url("")).await;
        get(&proxy, "/coin.whl").await.assert_stored();

        upstream.file("/coin.whl", payload());
        get(&proxy, "/simple/coin/").await;
        get(&proxy, "/coin.whl").await.assert_body(payload());
        get(&proxy, "/coin.whl").await.assert_hit();
        assert_eq!(upstream.downloads(), downloads);
    }
}

#[tokio::test]
async fn a_debs_digest_lapses_when_release_names_another_list_of_packages() {
    let upstream = Upstream::start().await;
    let publish = |deb: bytes::Bytes| {
        let packages = format!("Filename: pool/coin.deb\nSHA256: {}\n", sha256(&deb));
        let hash = sha256(packages.as_bytes());
        let by_hash = format!("/dists/s/main/binary-all/by-hash/SHA256/{hash}");
        upstream.file(
            "/dists/s/InRelease",
            format!("SHA256:\n {hash} 1 main/binary-all/Packages\n"),
        );
        upstream.file("/dists/s/main/binary-all/Packages", packages.clone());
        upstream.file(&by_hash, packages);
        upstream.file("/pool/coin.deb", deb);
        by_hash
    };
    let by_hash = publish(payload());
    let proxy = mirror("apt", upstream.url("")).await;
    for path in ["/dists/s/InRelease", &by_hash, "/pool/coin.deb"] {
        get(&proxy, path).await.assert_miss().assert_status(200);
    }
    get(&proxy, "/pool/coin.deb").await.assert_hit();
    get(&proxy, "/dists/s/main/binary-all/Packages")
        .await
        .assert_hit();

    // This client patches its list, and does not fetch the new one.
    publish(other_payload());
    get(&proxy, "/dists/s/InRelease").await;
    get(&proxy, "/pool/coin.deb")
        .await
        .assert_body(other_payload());
}

#[tokio::test]
async fn a_prefetch_is_verified_and_stored_where_a_client_finds_it() {
    let upstream = index_with_wheel().await;
    let proxy = mirror("pypi", upstream.url("")).await;
    let prefetch = async |path| {
        let query = format!("/api/prefetch?limit=1&now=true&url={}", url(&proxy, path));
        proxy.admin("POST", &query).await.json()["result"].clone()
    };
    prefetch("/simple/coin/").await;
    upstream.file("/coin.whl", other_payload());
    assert_eq!(prefetch("/coin.whl").await, "failed");
    upstream.file("/coin.whl", payload());
    assert_eq!(prefetch("/%63oin.whl").await, "stored");
    get(&proxy, "/coin.whl")
        .await
        .assert_hit()
        .assert_body(payload());
}
