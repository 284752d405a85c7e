//! Operators who share their caches, and do not trust each other.

use std::net::SocketAddr;

use super::{SECRET, at, files, was_hit_at};
use crate::harness::*;

/// Nodes are named by their addresses.
fn node(own: SocketAddr, keys: &str) -> Setup {
    at(own)
        .toml(format!(
            "[sharing]\nname = '{own}'\ninterval = '100ms'\nlease = '1m'\ntimeout = '10s'"
        ))
        .toml(format!("[sharing]\n{keys}"))
        .link("transit", per_gb(1.0))
        .link("peering", per_gb(0.0))
        .origin("*", "links = 'transit'")
}

fn peer(address: SocketAddr, is_inside: bool) -> String {
    format!(
        "[[peer]]\nname = '{address}'\nurl = 'http://{address}'\nlink = 'peering'
         secret = '{SECRET}'\ninside = {is_inside}"
    )
}

async fn pair(keys: &str, toml: &str) -> (Farthing, Farthing) {
    let (a, b) = (closed_port(), closed_port());
    let start = |own, other| node(own, keys).toml(peer(other, false)).toml(toml).start();
    (start(a, b).await, start(b, a).await)
}

async fn hears_of(node: &Farthing, objects: u8) {
    let advertised = async || node.metric(r#"farthing_peer_objects{by="peer"}"#).await;
    eventually("adverts", async || advertised().await == f64::from(objects)).await;
}

#[tokio::test]
async fn what_a_peer_holds_comes_over_the_free_link_and_is_not_kept_twice() {
    for tier in ["", "cache = { memory = '1MB', disk = '50MB' }"] {
        let (origin, (a, b)) = (files(megabytes(3)).await, pair("", tier).await);
        a.get(origin.url("/a")).await.assert_stored();
        hears_of(&b, 1).await;

        let reply = b.get(origin.url("/a")).header("cookie", "private=1").await;
        assert!(was_hit_at("peer", &reply));
        (reply.assert_detail("held-elsewhere")).assert_body(content(megabytes(3)));
        assert_eq!((origin.requests_seen(), b.spent().await), (1, 0.0));
        assert!(
            b.metric(r#"farthing_link_bytes_total{link="peering"}"#)
                .await
                > 3e6
        );
    }
}

#[tokio::test]
async fn a_purge_wins_on_either_side_and_a_peer_s_request_never_causes_a_fetch() {
    let (origin, (a, b)) = (files(100).await, pair("interval = '2s'", "").await);
    let urls = [origin.url("/a"), origin.url("/b")];
    for url in &urls {
        a.get(url).await;
    }
    hears_of(&b, 2).await;
    let spent = a.spent().await;

    a.command(&["purge", &urls[0]]).await.assert_success();
    b.command(&["purge", &urls[1]]).await.assert_success();
    for url in &urls {
        b.get(url).await.assert_stored();
    }
    assert_eq!((origin.requests_seen(), a.spent().await), (4, spent));
}

#[tokio::test]
async fn only_public_content_is_advertised() {
    let origin = Origin::answering(|request| match &*request.target {
        "/by-cookie" => Answer::fresh("x").header("vary", "cookie"),
        "/stale" => Answer::ok("x")
            .cache_control("no-cache")
            .header("etag", "\"1\""),
        _ => Answer::fresh("x"),
    })
    .await;
    let (a, b) = pair("", "").await;
    for path in ["/by-cookie", "/stale", "/signed?token=1", "/public"] {
        a.get(origin.url(path)).await.assert_stored();
    }
    eventually("an advert", async || {
        a.metric("farthing_pinned_bytes").await > 0.0
    })
    .await;
    hears_of(&b, 1).await;
    assert!(was_hit_at("peer", &b.get(origin.url("/public")).await));
}

#[tokio::test]
async fn a_peer_that_only_takes_gets_its_allowance_and_then_pays_for_itself() {
    let (origin, (a, b)) = (files(100).await, pair("allowance_requests = 3", "").await);
    a.get(origin.url("/a")).await;
    hears_of(&b, 1).await;
    for _ in 0..3 {
        assert!(was_hit_at("peer", &b.get(origin.url("/a")).await));
    }
    b.get(origin.url("/a")).await.assert_stored();
}

#[tokio::test]
async fn an_advertised_object_outlasts_eviction_while_its_peer_is_silent() {
    let small = "cache = { memory = '500kB', policy = 'lru' }";
    let (origin, (a, b)) = (files(kilobytes(100)).await, pair("", small).await);
    a.get(origin.url("/pinned")).await;
    hears_of(&b, 1).await;

    b.process.signal(Signal::STOP);
    for n in 0..20 {
        a.get(origin.url(&format!("/{n}"))).await.assert_stored();
    }
    a.get(origin.url("/pinned")).await.assert_hit();
    assert!(a.metric("farthing_store_bytes").await <= 500_000.0);
    assert!(a.metric("farthing_pinned_bytes").await <= 250_000.0);

    b.process.signal(Signal::CONT);
    let explain = format!("/api/explain?url={}", origin.url("/pinned"));
    eventually("the release", async || {
        a.admin("GET", &explain).await.json()["cached"] == false
    })
    .await;
}

#[tokio::test]
async fn a_peer_that_hangs_costs_one_time_out() {
    let (origin, (a, b)) = (files(100).await, pair("timeout = '500ms'", "").await);
    a.get(origin.url("/a")).await;
    hears_of(&b, 1).await;
    a.process.signal(Signal::STOP);
    b.get(origin.url("/a")).await.assert_stored();
    assert_eq!(b.metric("farthing_peer_up").await, 0.0);
}

#[tokio::test]
async fn borders_relay_between_their_own_nodes_and_duplicates_are_settled() {
    let origin = files(100).await;
    let [a, a_border, b_border, b] = [(); 4].map(|()| closed_port());
    let border = |own, inner, outer| {
        node(own, "")
            .toml(peer(inner, true))
            .toml(peer(outer, false))
    };
    let ends = [
        node(a, "").toml(peer(a_border, true)).start().await,
        node(b, "").toml(peer(b_border, true)).start().await,
    ];
    for end in &ends {
        end.get(origin.url("/a")).await.assert_stored();
    }
    let _borders = [
        border(a_border, a, b_border).start().await,
        border(b_border, b, a_border).start().await,
    ];
    let held = async |end: usize| ends[end].metric("farthing_store_body_bytes").await;
    eventually("one copy", async || held(0).await + held(1).await == 100.0).await;
    for end in &ends {
        end.get(origin.url("/a")).await.assert_body(content(100));
    }
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn with_verified_only_a_signed_name_is_shared_and_nothing_else() {
    let (origin, desk, publisher) = (files(100).await, Desk::empty(), closed_port());
    desk.write("site/large", content(mebibytes(5)));
    let key = desk.sh("farthing keygen key").await;
    let host = format!("www.{}.idicn.org", key.split_whitespace().last().unwrap());
    let resolver = closed_port();
    let resolving = desk.start(format!(
        "exec farthing resolver --listen {resolver} --state r"
    ));
    resolving.wait_for_log("resolving on").await;
    let publishing = desk.start(format!(
        "exec farthing publish site --key key --label www --listen {publisher} \
         --resolver http://{resolver}"
    ));
    publishing.wait_for_log("registered").await;
    let names = format!("names.resolvers = 'http://{resolver}'");
    let (a, b) = pair("verified_only = true", &names).await;
    let url = format!("http://{host}/large");
    a.get(origin.url("/plain")).await.assert_stored();
    a.get(&url).await.assert_stored();
    hears_of(&b, 1).await;

    drop(publishing);
    let reply = b.get(&url).await;
    assert!(was_hit_at("peer", reply.assert_body(content(mebibytes(5)))));
    assert!(b.metric("farthing_name_verified_bytes_total").await >= mebibytes(5) as f64);
}
