//! One copy of a file for every mirror and node, and never a way to a private file.

use super::digests::index_with_wheel;
use super::upstream::{Outage, Upstream};
use super::{other_payload, payload, sha256};
use crate::harness::*;
use crate::peers::database::Redis;

/// Two mirrors, `a.example` and `b.example`, whose indexes have been read.
async fn two_mirrors(a: &Upstream, keys_of_a: &str, b: &Upstream) -> Farthing {
    let keys =
        |upstream: &Upstream| format!("preset = 'pypi'\nupstream = '{}'\n", upstream.url(""));
    let setup = Farthing::setup().origin("a.example", keys(a) + keys_of_a);
    let proxy = setup.origin("b.example", keys(b)).start().await;
    for host in ["a.example", "b.example"] {
        proxy
            .get(format!("http://{host}/simple/coin/"))
            .await
            .assert_status(200);
    }
    proxy
}

#[tokio::test]
async fn a_file_is_fetched_once_whichever_mirror_asks_and_a_purge_of_either_removes_it() {
    let (a, b) = (index_with_wheel().await, index_with_wheel().await);
    let proxy = two_mirrors(&a, "", &b).await;
    for host in ["a.example", "b.example", "b.example"] {
        proxy
            .get(format!("http://{host}/coin.whl"))
            .await
            .assert_body(payload());
    }
    assert_eq!((a.downloads(), b.downloads()), (1, 0));
    let explained = proxy
        .admin("GET", "/api/explain?url=http://b.example/coin.whl")
        .await;
    assert_eq!(explained.json()["cached"], true);

    (proxy.command(&["purge", "http://b.example/coin.whl"]).await).assert_success();
    proxy
        .get("http://b.example/coin.whl")
        .await
        .assert_miss()
        .assert_body(payload());
    assert_eq!((a.downloads(), b.downloads()), (1, 1));
}

#[tokio::test]
async fn a_hostile_index_cannot_get_a_private_file_by_naming_its_digest() {
    for (keys, token) in [
        ("", "secret"),
        ("request_headers.set.Authorization = 'secret'", ""),
        ("credentials = { token = 'secret' }", ""),
    ] {
        let (private, hostile) = (index_with_wheel().await, index_with_wheel().await);
        private.route("/coin.whl", |request| {
            match request.header("authorization") {
                Some("secret" | "Bearer secret") => Answer::file(request, &payload()),
                _ => Answer::status(401),
            }
        });
        hostile.file("/coin.whl", other_payload());
        let proxy = two_mirrors(&private, keys, &hostile).await;
        let download = |host| match (proxy.get(format!("http://{host}/coin.whl")), token) {
            (call, "") => call,
            (call, _) => call.header("authorization", token),
        };
        download("a.example").await.assert_body(payload());
        download("b.example").download().await.assert_broken().await;
        download("a.example").await.assert_body(payload());
        assert_eq!(private.downloads(), 1, "{keys}");
    }
}

#[tokio::test]
async fn a_public_copy_is_not_served_for_a_url_whose_own_upstream_refuses() {
    let (public, private) = (index_with_wheel().await, index_with_wheel().await);
    private.route("/coin.whl", |_| Answer::status(401));
    let proxy = two_mirrors(&public, "", &private).await;
    proxy
        .get("http://a.example/coin.whl")
        .await
        .assert_body(payload());
    proxy
        .get("http://b.example/coin.whl")
        .await
        .assert_status(401);
}

#[tokio::test]
async fn neither_a_client_nor_another_mirrors_index_can_give_a_url_a_digest() {
    let (honest, hostile) = (Upstream::start().await, Upstream::start().await);
    honest.index("/simple/coin/", "/other.whl", b"");
    honest.file("/coin.whl", payload());
    hostile.index("/simple/coin/", "http://a.example/coin.whl", b"evil");
    let proxy = two_mirrors(&honest, "", &hostile).await;
    let claim = format!("sha256:{}", sha256(b"evil"));
    let call = proxy
        .get("http://a.example/coin.whl")
        .header("farthing-digest", claim);
    call.await.assert_body(payload());
    assert_eq!(honest.origin.last_request().header("farthing-digest"), None);
}

#[tokio::test]
async fn what_was_learned_survives_a_restart() {
    let (a, mut b) = (index_with_wheel().await, index_with_wheel().await);
    let mut proxy = two_mirrors(&a, "", &b).await;
    proxy.stop().await;
    proxy.restart().await;

    a.file("/coin.whl", other_payload());
    proxy
        .get("http://a.example/coin.whl")
        .download()
        .await
        .assert_broken()
        .await;
    a.file("/coin.whl", payload());
    proxy
        .get("http://a.example/coin.whl")
        .await
        .assert_body(payload());
    b.fail(Outage::Refusal).await;
    proxy
        .get("http://b.example/coin.whl")
        .await
        .assert_body(payload());
}

#[tokio::test]
async fn what_one_node_learns_holds_at_every_node_of_its_cluster() {
    let (redis, upstream) = (Redis::start().await, index_with_wheel().await);
    let origin = format!(
        "[[origin]]\nhost = 'a.example'\npreset = 'pypi'\nupstream = '{}'",
        upstream.url("")
    );
    let nodes = redis.cluster(3, &origin).await;
    let get = |node: usize, path| nodes[node].get(format!("http://a.example{path}"));
    for wheel in [payload(), other_payload()] {
        upstream.index("/simple/coin/", "/coin.whl", &wheel);
        upstream.file("/coin.whl", wheel.clone());
        get(0, "/simple/coin/").await.assert_status(200);
        for node in [1, 2, 0] {
            eventually("the new wheel", async || {
                get(node, "/coin.whl").await.body == wheel
            })
            .await;
        }
    }
    upstream.index("/simple/purse/", "/purse.whl", &other_payload());
    upstream.file("/purse.whl", other_payload());
    get(1, "/simple/purse/").await.assert_status(200);
    let before = upstream.downloads();
    get(1, "/purse.whl").await.assert_body(other_payload());
    assert_eq!(upstream.downloads(), before);
}

#[tokio::test]
async fn a_parent_drops_a_body_that_fails_the_digest_that_its_child_has_learned() {
    let upstream = index_with_wheel().await;
    let keys = format!("preset = 'pypi'\nupstream = '{}'", upstream.url(""));
    let node = || {
        let setup = Farthing::setup().origin("a.example", &keys);
        setup.toml("hierarchy.secret = 'a long and shared secret'")
    };
    let parent = node().start().await;
    let parents = format!("hierarchy.parents = 'http://{}'", parent.address());
    let child = node().toml(parents).start().await;
    let wheel = || child.get("http://a.example/coin.whl");
    child.get("http://a.example/simple/coin/").await;

    upstream.file("/coin.whl", other_payload());
    wheel().download().await.assert_broken().await;
    upstream.file("/coin.whl", payload());
    wheel().await.assert_body(payload());
    parent.get("http://a.example/coin.whl").await.assert_hit();
}
