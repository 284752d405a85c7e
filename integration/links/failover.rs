//! When a link fails, the next cheapest takes over, and gives way again when it returns.

use super::*;

#[tokio::test]
async fn the_cheap_link_is_taken_again_when_it_returns_and_the_expensive_pool_drains() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;
    parent.set(Mood::HangingUp);
    let proxy = cheap_and_expensive(&parent, "socks5://").start().await;

    proxy.get(origin.url("/")).await.assert_body(EXPENSIVE);
    parent.set(Mood::Working);
    eventually("the cheap link", async || {
        proxy.get(origin.url("/")).await.text() != EXPENSIVE
    })
    .await;

    let spent = proxy.spent().await;
    for _ in 0..5 {
        assert_ne!(proxy.get(origin.url("/")).await.text(), EXPENSIVE);
    }
    assert_eq!(proxy.spent().await, spent);
    eventually("the expensive pool to drain", async || {
        origin.connections_open() <= 1
    })
    .await;
}

#[tokio::test]
async fn a_hit_saves_the_price_of_the_link_that_works() {
    let origin = Origin::serving("/", megabytes(1)).await;
    let parent = Parent::to(&origin).await;
    parent.set(Mood::HangingUp);
    let proxy = cheap_and_expensive(&parent, "socks5://").start().await;
    proxy.get(origin.url("/")).await.assert_miss();

    // The cheap link is free, so a hit at its price would save nothing.
    eventually("a saving", async || {
        proxy.get(origin.url("/")).await.assert_hit();
        let bill = proxy.admin("GET", "/api/bill").await.json();
        bill["saved"].as_f64().unwrap() > 0.008
    })
    .await;
}

#[tokio::test]
async fn a_silent_link_costs_one_request_the_time_out_and_not_the_rest() {
    for scheme in ["socks5://", "http://"] {
        let origin = Origin::answering(caller).await;
        let parent = Parent::to(&origin).await;
        parent.set(Mood::Silent);
        let timeouts = "timeouts = { connect = '2s', response = '2s' }";
        let proxy = cheap_and_expensive(&parent, scheme)
            .toml(timeouts)
            .start()
            .await;

        for _ in 0..20 {
            proxy.get(origin.url("/")).await.assert_body(EXPENSIVE);
        }
        // The first request, and a retest every three seconds.
        assert!(
            parent.connections_seen() < 10,
            "{}",
            parent.connections_seen()
        );

        parent.set(Mood::Working);
        eventually("the cheap link", async || {
            proxy.get(origin.url("/")).await.text() != EXPENSIVE
        })
        .await;
    }
}

#[tokio::test]
async fn dead_origins_do_not_push_the_living_onto_the_expensive_link() {
    let origin = Origin::answering(caller).await;
    let proxy = two_sources().start().await;

    for _ in 0..5 {
        let reply = proxy.get(format!("http://{}/", closed_port())).await;
        assert_fails(&reply, 502, "connection_refused", "on link `expensive`");
    }

    proxy.get(origin.url("/")).await.assert_body(CHEAP);
}

#[tokio::test]
async fn an_upload_fails_over_whole_when_none_of_it_was_sent() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;
    parent.set(Mood::HangingUp);
    let proxy = cheap_and_expensive(&parent, "socks5://").start().await;

    proxy
        .request("POST", origin.url("/"))
        .body(content(300_000))
        .await
        .assert_body(EXPENSIVE);

    assert_eq!(origin.last_request().body, content(300_000));
}

#[tokio::test]
async fn a_parents_own_error_fails_over_but_an_origins_error_is_relayed() {
    let origin = Origin::answering(caller).await;
    let behind_parent = Origin::by_hand().await;
    let parent = Parent::to(&behind_parent).await;
    let proxy = cheap_and_expensive(&parent, "http://").start().await;

    let reply = proxy.get(origin.url("/")).spawn();
    behind_parent.next().await.answer(Answer::status(503));
    reply.await.assert_status(503);

    let reply = proxy.get(origin.url("/")).spawn();
    let own_error = Answer::status(503).header("proxy-status", "parent; error=dns_error");
    behind_parent.next().await.answer(own_error);
    reply.await.assert_body(EXPENSIVE);
}

#[tokio::test]
async fn a_download_that_is_cut_resumes_on_another_link() {
    let origin = Origin::by_hand().await;
    let proxy = two_sources().start().await;
    let file = content(100_000);

    let download = proxy.get(origin.url("/file")).download();
    let first = origin.next().await;
    assert_eq!(first.request.peer.ip().to_string(), CHEAP);
    let whole = Answer::file(&first.request, &file);
    let feed = first.stream(
        whole
            .without("content-length")
            .header("content-length", file.len()),
    );
    feed.send(file.slice(..40_000)).await;
    let mut download = download.await;
    download.expect(&file[..40_000]).await;
    feed.abort().await;

    let second = origin.next().await;
    assert_eq!(second.request.peer.ip().to_string(), EXPENSIVE);
    assert_contains(second.request.header("range").unwrap(), "bytes=40000-");
    let rest = Answer::file(&second.request, &file);
    second.answer(rest);
    download.finish().await.assert_body(&file);
}

#[tokio::test]
async fn a_capped_link_stops_mid_body_and_says_why_when_no_link_is_left() {
    let origin =
        Origin::answering(|_| Answer::ok(content(megabytes(4))).cache_control("no-store")).await;
    let proxy = Farthing::setup()
        .link("satellite", "per_gb = 0\ncap = '1MB'")
        .start()
        .await;

    assert!(proxy.get(origin.url("/")).outcome().await.is_err());

    let reply = proxy.get(origin.url("/")).await;
    assert_fails(
        &reply,
        503,
        "destination_unavailable",
        "on link `satellite`, traffic is stopped",
    );
    assert_contains(&connect(&proxy, origin.address()).await.1, " 503 ");
    assert_eq!(origin.connections_seen(), 1);
}

#[tokio::test]
async fn what_was_free_is_worth_keeping_while_the_free_link_is_down() {
    let origin = Origin::answering(|_| Answer::fresh("kept")).await;
    let parent = Parent::to(&origin).await;
    let mut proxy = cheap_and_expensive(&parent, "socks5://")
        .policy("coa")
        .toml("cache.admit_rate = 1")
        .start()
        .await;
    proxy.get(origin.url("/")).await.assert_detail("free");

    drop(parent);
    eventually("a hit", async || proxy.get(origin.url("/")).await.is_hit()).await;

    // A reload does not make the proxy forget why.
    proxy.reload_with("timeouts.connect = '9s'").await;
    let explanation = proxy.command(&["explain", &origin.url("/")]).await;
    explanation.assert_prints("down: the parent");
}

fn cheap_and_expensive(cheap: &Parent, scheme: &str) -> Setup {
    Farthing::setup()
        .link("cheap", format!("per_gb = 0\n{}", cheap.key(scheme)))
        .link("expensive", format!("per_gb = 9\nsource = '{EXPENSIVE}'"))
}

fn two_sources() -> Setup {
    Farthing::setup()
        .link("cheap", format!("per_gb = 1\nsource = '{CHEAP}'"))
        .link("expensive", format!("per_gb = 9\nsource = '{EXPENSIVE}'"))
}

const CHEAP: &str = "127.0.0.2";
const EXPENSIVE: &str = "127.0.0.3";
