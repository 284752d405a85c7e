//! Past a limit comes a quick refusal, and below it all goes on as usual.

use crate::harness::*;

#[tokio::test]
async fn one_client_s_connections_leave_room_for_others_and_for_the_operator() {
    let origin = Origin::serving("/a", 10).await;
    let limits = "limits = { connections = 3, connections_per_client = 2 }";
    let proxy = Farthing::setup().toml(limits).start().await;
    let held = [proxy.connect().await, proxy.connect().await];

    let refusal = proxy.connect().await.read_to_end().await;
    assert_contains(&refusal, "connection_limit_reached");
    let other = proxy.get(origin.url("/a")).from("127.0.0.2").await;
    other.assert_status(200);
    proxy.admin("GET", "/healthz").await.assert_status(200);

    drop(held);
    eventually("a free place", async || {
        let outcome = proxy.get(origin.url("/a")).outcome().await;
        outcome.is_ok_and(|reply| reply.status == 200)
    })
    .await;
}

#[tokio::test]
async fn with_too_many_fetches_a_miss_is_refused_and_a_hit_is_served() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup().toml("limits.fetches = 1").start().await;
    let held = proxy.get(origin.url("/held")).spawn();
    origin.next().await.answer(Answer::fresh("held"));
    held.await.assert_stored();

    let slow = proxy.get(origin.url("/slow")).spawn();
    let waiting = origin.next().await;
    let refused = proxy.get(origin.url("/more")).await;
    assert_contains(&refused.assert_status(503).text(), "limits.fetches");
    proxy.get(origin.url("/held")).await.assert_hit();
    waiting.answer(Answer::fresh("slow"));
    slow.await.assert_body("slow");
}

#[tokio::test]
async fn a_long_url_or_head_is_served_and_a_longer_one_refused() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::start().await;
    for (path, fields, status) in [
        (60_000, String::new(), "200"),
        (70_000, String::new(), "414"),
        (1, format!("cookie: {}\r\n", "a".repeat(100_000)), "200"),
        (1, format!("cookie: {}\r\n", "a".repeat(140_000)), "431"),
        (1, "a: b\r\n".repeat(90), "200"),
        (1, "a: b\r\n".repeat(100), "431"),
    ] {
        let (url, host) = (origin.url(&"/".repeat(path)), origin.host());
        let mut wire = proxy.connect().await;
        wire.send(format!(
            "GET {url} HTTP/1.1\r\nhost: {host}\r\n{fields}\r\n"
        ))
        .await;
        assert_eq!(&wire.read_head().await[9..12], status);
    }
}

#[tokio::test]
async fn http2_clients_are_told_how_many_streams_they_may_open() {
    let origin = Origin::serving("/a", 10).await;
    let setup = Farthing::setup().toml("limits.streams = 7");
    let (proxy, desk) = (setup.upstream("*", &origin).start().await, Desk::empty());
    let url = format!("http://{}/a", proxy.address());

    let frames = desk.sh(format!("nghttp -nv {url}")).await;
    assert_contains(&frames, "MAX_CONCURRENT_STREAMS(0x03):7]");
    let report = desk.sh(format!("h2load -n 500 -m 7 {url}")).await;
    assert_contains(&report, "500 succeeded");
}
