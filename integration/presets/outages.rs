//! Every step of a download has an answer while the upstream is down.

use super::upstream::{OUTAGES, Outage, Upstream};
use super::{get, mirror, mirror_setup};
use crate::harness::*;

#[tokio::test]
async fn redirects_heads_and_404s_are_answered_in_each_kind_of_outage_and_after_a_restart() {
    let mut upstream = Upstream::start().await;
    upstream.route("/simple/Coin", |_| {
        Answer::status(301).header("location", "/simple/coin/")
    });
    upstream.index("/simple/coin/", "/coin.whl", b"coin");
    upstream.file("/coin.whl", "coin");
    upstream.file("/unread.whl", "purse");
    let keys = format!("preset = 'pypi'\nupstream = '{}'", upstream.url(""));
    let setup = Farthing::setup()
        .origin("a.example", keys)
        .toml("cache.disk = '10MB'");
    let mut proxy = setup.start().await;
    let converse = async |proxy: &Farthing| {
        let ask = |method, path| proxy.request(method, format!("http://a.example{path}"));
        let moved = ask("GET", "/simple/Coin").await;
        let page = moved.assert_status(301).header("location").unwrap();
        assert!(page.ends_with("/simple/coin/"), "{page}");
        ask("GET", "/simple/absent/").await.assert_status(404);
        ask("GET", "/simple/coin/").await.assert_status(200);
        ask("HEAD", "/unread.whl")
            .await
            .assert_header("content-length", "5");
        ask("GET", "/coin.whl").await.assert_body("coin");
    };
    converse(&proxy).await;
    for outage in OUTAGES {
        upstream.fail(outage).await;
        converse(&proxy).await;
    }
    proxy.stop().await;
    proxy.restart().await;
    converse(&proxy).await;
    proxy
        .get("http://a.example/simple/unasked/")
        .await
        .assert_status(502);
}

#[tokio::test]
async fn a_slow_upstream_still_updates_the_cache_after_its_client_has_been_served() {
    let mut upstream = Upstream::start().await;
    upstream.file("/InRelease", "old");
    let proxy = mirror("apt", upstream.url("")).await;
    get(&proxy, "/InRelease").await;

    upstream.fail(Outage::Hang).await;
    get(&proxy, "/InRelease")
        .await
        .assert_body("old")
        .assert_detail("stale-if-error");
    upstream.fail(Outage::Status(503)).await;
    upstream.origin.next().await.answer(Answer::ok("new"));
    eventually("the new index", async || {
        get(&proxy, "/InRelease").await.body == "new"
    })
    .await;
}

#[tokio::test]
async fn a_private_registry_still_challenges_and_serves_only_the_token_that_it_accepted() {
    let mut upstream = Upstream::start().await;
    for (path, status) in [("/config.json", 200), ("/co/in/coin", 404)] {
        upstream.route(path, move |request| match request.header("authorization") {
            Some("good") => Answer::status(status).header("etag", "\"1\"").body("{}"),
            _ => Answer::status(401).header("www-authenticate", "Cargo"),
        });
    }
    let proxy = mirror("cargo", upstream.url("")).await;
    let ask = |path, token| get(&proxy, path).header("authorization", token);
    for refusal in [401, 503] {
        (get(&proxy, "/config.json").await.assert_status(401))
            .assert_header("www-authenticate", "Cargo");
        for (path, status) in [("/config.json", 200), ("/co/in/coin", 404)] {
            ask(path, "good").await.assert_status(status);
            ask(path, "bad").await.assert_status(refusal);
        }
        upstream.fail(Outage::Status(503)).await;
    }
}

#[tokio::test]
async fn a_token_that_has_been_refused_is_not_served_in_an_outage() {
    let mut upstream = Upstream::start().await;
    upstream.file("/coin.whl", "coin");
    let proxy = mirror("pypi", upstream.url("")).await;
    let ask = || get(&proxy, "/coin.whl").header("authorization", "token");
    ask().await.assert_body("coin");
    upstream.route("/coin.whl", |_| Answer::status(401));
    ask().await.assert_status(401);
    upstream.fail(Outage::Status(503)).await;
    ask().await.assert_status(503);
}

#[tokio::test]
async fn an_index_that_says_no_store_is_served_from_the_cache_only_in_an_outage() {
    let mut upstream = Upstream::start().await;
    let proxy = mirror("npm", upstream.url("")).await;
    for body in ["[1]", "[2]"] {
        upstream.route("/coin", move |_| Answer::ok(body).cache_control("no-store"));
        get(&proxy, "/coin").await.assert_body(body);
    }
    upstream.fail(Outage::Status(503)).await;
    (get(&proxy, "/coin").await.assert_body("[2]")).assert_header("cache-control", "no-store");
}

#[tokio::test]
async fn a_private_index_with_no_validator_goes_only_to_the_token_that_fetched_it() {
    let mut upstream = Upstream::start().await;
    upstream.route("/a/@v/list", |request| {
        assert_eq!(request.header("if-none-match"), None);
        Answer::ok(request.header("authorization").unwrap().to_owned())
    });
    let proxy = mirror("go", upstream.url("")).await;
    let ask = |token| get(&proxy, "/a/@v/list").header("authorization", token);
    for round in 0..3 {
        if round == 2 {
            upstream.fail(Outage::Status(503)).await;
        }
        for token in ["Bearer ann", "Bearer bob"] {
            ask(token).await.assert_body(token);
        }
    }
    ask("Bearer eve").await.assert_status(503);
    get(&proxy, "/a/@v/list").await.assert_status(503);
}

#[tokio::test]
async fn an_accepted_token_outlasts_a_restart_but_no_hash_of_a_password_is_written() {
    let basic = |pair: &str| format!("Basic {}", data_encoding::BASE64.encode(pair.as_bytes()));
    let long = basic(&format!("__token__:{}", "a1".repeat(16)));
    let credentials = [
        ("Bearer good".to_owned(), 200),
        (long, 200),
        (basic("ann:hunter2"), 503),
        ("Bearer revoked".to_owned(), 503),
    ];
    let mut upstream = Upstream::start().await;
    upstream.file("/coin.whl", "coin");
    let setup = mirror_setup("pypi", &upstream.url(""), "").toml("cache.disk = '10MB'");
    let mut proxy = setup.start().await;
    let ask = |proxy: &Farthing, token: &str| {
        proxy
            .get("http://127.0.0.1/coin.whl")
            .reverse()
            .header("authorization", token)
    };
    for (token, _) in &credentials {
        ask(&proxy, token).await.assert_body("coin");
    }
    upstream.route("/coin.whl", |_| Answer::status(401));
    ask(&proxy, "Bearer revoked").await.assert_status(401);

    upstream.fail(Outage::Status(503)).await;
    proxy.stop().await;
    proxy.restart().await;
    for (token, status) in &credentials {
        ask(&proxy, token).await.assert_status(*status);
    }
    ask(&proxy, "Bearer other").await.assert_status(503);
}

#[tokio::test]
async fn a_presigned_url_outlasts_an_outage_until_it_expires() {
    let mut upstream = Upstream::start().await;
    upstream.file("/a/b", "coin");
    let setup = mirror_setup("s3", &upstream.url(""), "share_presigned = true");
    let proxy = setup.start().await;
    let date =
        (jiff::Timestamp::now() - jiff::SignedDuration::from_secs(60)).strftime("%Y%m%dT%H%M%SZ");
    let ask = |seconds, signature| {
        get(
            &proxy,
            &format!(
                "/a/b?X-Amz-Date={date}&X-Amz-Expires={seconds}&X-Amz-SignedHeaders=host&X-Amz-Signature={signature}"
            ),
        )
    };
    ask(900, "valid").await.assert_body("coin");
    ask(30, "expired").await.assert_body("coin");

    upstream.fail(Outage::Status(503)).await;
    ask(900, "valid").await.assert_body("coin");
    for (seconds, signature) in [(30, "expired"), (900, "expired"), (900, "forged")] {
        ask(seconds, signature).await.assert_status(503);
    }
}

#[tokio::test]
async fn maven_is_served_though_it_asks_for_no_cache() {
    for keys in ["preset = 'maven'", "force_lifetime = '1d'"] {
        let mut upstream = Upstream::start().await;
        upstream.file("/a/b/1/b-1.jar", "coin");
        let keys = format!("{keys}\nupstream = '{}'", upstream.url(""));
        let proxy = Farthing::setup().origin("127.0.0.1", keys).start().await;
        for outage in [
            Outage::Status(503),
            Outage::Status(429),
            Outage::Refusal,
            Outage::Status(503),
        ] {
            let call = get(&proxy, "/a/b/1/b-1.jar").header("cache-control", "no-cache");
            call.header("pragma", "no-cache").await.assert_body("coin");
            upstream.fail(outage).await;
        }
    }
}

#[tokio::test]
async fn a_missing_artifact_is_asked_for_once_until_it_is_deployed() {
    let upstream = Upstream::start().await;
    let proxy = mirror_setup("maven", &upstream.url(""), "").start().await;
    for path in ["/a/b/1/b-1.pom", "/a/b/maven-metadata.xml"].repeat(2) {
        get(&proxy, path).await.assert_status(404);
    }
    assert_eq!(upstream.origin.requests_seen(), 3);

    upstream.file("/a/b/1/b-1.pom", "coin");
    Call::direct(proxy.address(), "PUT", "/a/b/1/b-1.pom")
        .body("coin")
        .await
        .assert_status(200);
    get(&proxy, "/a/b/1/b-1.pom").await.assert_body("coin");
}
