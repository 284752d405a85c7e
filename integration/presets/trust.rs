//! Files with no digest: what is believed of them, and for how long.

use std::time::SystemTime;

use super::upstream::Upstream;
use super::{get, mirror, other_payload, payload, url};
use crate::harness::*;

const FILES: [(&str, &str); 8] = [
    ("pypi", "/coin.whl"),
    ("npm", "/coin/-/coin-1.tgz"),
    ("cargo", "/coin/1.0.0/download"),
    (
        "huggingface",
        "/a/b/resolve/0123456789012345678901234567890123456789/c.bin",
    ),
    ("games", "/depot/1/chunk/00112233445566778899aabbccddeeff"),
    ("go", "/a.example/b/@v/v1.0.0.zip"),
    ("maven", "/a/b/1/b-1.jar"),
    ("files", "/coin.tar.gz"),
];

#[tokio::test]
async fn a_notice_in_place_of_a_file_is_not_kept() {
    let notices = [
        Answer::ok("Back soon").cache_control("no-store"),
        Answer::fresh("Back soon").header("content-type", "text/html; charset=utf-8"),
        Answer::ok(r#""Back soon""#).header("content-type", "application/json"),
        Answer::ok(r#"{"error": "Back soon"}"#),
        Answer::fresh("\n<!DOCTYPE html>Back soon"),
    ];
    for (preset, path) in FILES {
        let upstream = Upstream::start().await;
        let proxy = mirror(preset, upstream.url("")).await;
        for notice in notices.clone() {
            upstream.route(path, |_| Answer::status(302).header("location", "/notice"));
            upstream.route("/notice", move |_| notice.clone());
            assert_contains(&get(&proxy, path).await.text(), "Back soon");
            upstream.file(path, "coin");
            get(&proxy, path).await.assert_body("coin");
            (proxy.command(&["purge", &url(&proxy, path)]).await).assert_success();
        }
    }
}

#[tokio::test]
async fn a_name_earns_a_month_unless_the_origin_says_no_cache() {
    let upstream = Upstream::start().await;
    let proxy = mirror("pypi", upstream.url("")).await;
    upstream.file("/a.whl", "coin");
    get(&proxy, "/a.whl").await;
    let ttl = get(&proxy, "/a.whl").await.assert_hit().cache_status("ttl");
    assert_within_percent(1, ttl.unwrap().parse().unwrap(), 30.0 * 86_400.0);

    for body in ["one", "one", "one", "two"] {
        upstream.route("/b.whl", move |it| {
            Answer::file(it, &body.into()).cache_control("no-cache")
        });
        get(&proxy, "/b.whl").await.assert_miss().assert_body(body);
    }
}

#[tokio::test]
async fn a_file_that_only_a_catch_all_rule_covers_is_checked_each_time() {
    let upstream = Upstream::start().await;
    let proxy = mirror("games", upstream.url("")).await;
    for body in [payload(), payload(), other_payload()] {
        upstream.file("/setup.exe", body.clone());
        get(&proxy, "/setup.exe").await.assert_body(body);
    }
    assert_eq!(upstream.downloads(), 2);
}

#[tokio::test]
async fn a_package_is_one_copy_for_two_spellings_and_for_servers_with_their_own_etags() {
    for (preset, path) in [
        ("apt", "/pool/g++.deb"),
        ("rpm", "/g++.rpm"),
        ("apk", "/g++.apk"),
    ] {
        let (upstream, date) = (
            Upstream::start().await,
            httpdate::fmt_http_date(SystemTime::UNIX_EPOCH),
        );
        upstream.route(path, move |request| {
            let tag = format!("\"{}\"", request.index);
            Answer::ok(payload())
                .header("etag", tag)
                .header("last-modified", &date)
        });
        let proxy = mirror(preset, upstream.url("")).await;
        for spelling in ["++", "%2b%2b", "%2B+"] {
            get(&proxy, &path.replace("++", spelling))
                .await
                .assert_body(payload());
            assert_contains(&upstream.origin.last_request().target, spelling);
        }
        assert_eq!(upstream.downloads(), 1);
    }
}

#[tokio::test]
async fn a_release_behind_a_signed_url_is_fetched_once_and_billed_to_its_mirror() {
    let (forge, bucket) = (Upstream::start().await, Upstream::start().await);
    let signed = bucket.url("/asset?signature=");
    forge.route("/releases/download/v1/coin", move |request| {
        Answer::status(302).header("location", format!("{signed}{}", request.index))
    });
    let proxy = mirror("files", forge.url("")).await;
    for body in [payload(), payload(), other_payload()] {
        let asset = body.clone();
        bucket.route("/asset", move |request| match &*request.method {
            "GET" => Answer::file(request, &asset).cache_control("private, max-age=0"),
            _ => Answer::status(403),
        });
        get(&proxy, "/releases/download/v1/coin")
            .await
            .assert_body(body);
    }
    assert_eq!(bucket.downloads(), 2);

    let bill = proxy.admin("GET", "/api/bill").await.json();
    assert_eq!(bill["origins"].as_array().unwrap().len(), 1, "{bill}");
}

#[tokio::test]
async fn a_preset_written_in_the_config_works_as_a_built_in_one_does() {
    let upstream = Upstream::start().await;
    let index = serde_json::json!({ "builds": [{ "url": upstream.url("/get/1"), "sha256": super::sha256(b"coin") }] });
    upstream.file("/index.json", index.to_string());
    upstream.file("/get/1", "coin");
    let preset = "[[preset]]
        name = 'tools'
        rule = [{ paths = 'index.json', links = '/builds/url', digests = '/builds/sha256' }]";
    let proxy = super::mirror_setup("tools", &upstream.url(""), "")
        .toml(preset)
        .start()
        .await;

    assert_eq!(
        get(&proxy, "/index.json").await.json()["builds"][0]["url"],
        url(&proxy, "/get/1")
    );
    get(&proxy, "/get/1").await.assert_body("coin");
    get(&proxy, "/get/1").await.assert_hit();
}

#[tokio::test]
async fn a_mistake_in_a_preset_is_refused_with_its_cause() {
    for (keys, cause) in [
        ("", "add a [[preset.rule]]"),
        ("rule = { cache = 'imutable' }", "did you mean `immutable`"),
        ("rule = { path = 'a' }", "did you mean `paths`"),
        ("rule = { paths = '**/a' }", "`**` must be"),
        ("rule = { paths = '{sha}' }", "`{sha}` is not known"),
        ("rule = { key = 'digest' }", "add `digest`"),
        ("rule = { links = 'url' }", "starts with a slash"),
        ("rule = {}\n[[preset]]\nname = 'a'", "already a preset `a`"),
    ] {
        let setup = Farthing::setup().toml(format!("[[preset]]\nname = 'a'\n{keys}"));
        setup
            .run(&["check", "farthing.toml"])
            .await
            .assert_complains(cause);
    }
}
