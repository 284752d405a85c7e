//! A failure upstream is one that the client can see, and is retried only where that is safe.

use super::*;

#[track_caller]
fn assert_failure(reply: &Reply, status: u16, error: &str) {
    let field = reply.assert_status(status).header("proxy-status");
    assert_contains(field.unwrap_or_default(), &format!("error={error}"));
}

/// The origin's end of a connection that has served one request and waits in the proxy's pool.
async fn pooled(proxy: &Farthing, origin: &RawOrigin) -> Wire {
    let reply = proxy.get(origin.url("/first")).spawn();
    let mut server = origin.accept().await;
    server.read_head().await;
    server.send(OK).await;
    reply.await.assert_body("ok");
    server
}

#[tokio::test]
async fn a_get_on_a_connection_that_the_origin_closes_is_tried_again() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    for close in [drop, Wire::reset] {
        let mut server = pooled(&proxy, &origin).await;
        let reply = proxy.get(origin.url("/second")).spawn();
        server.read_head().await;
        close(server);
        origin
            .answer_once("HTTP/1.1 200 OK\r\nconnection: close\r\n\r\nagain")
            .await;
        reply.await.assert_body("again");
    }
}

#[tokio::test]
async fn a_post_that_may_have_arrived_is_not_sent_twice() {
    let origin = Origin::answering(|request| match request.index {
        1 => Answer::by_hand(),
        _ => Answer::ok("done"),
    })
    .await;
    let proxy = Farthing::start().await;

    proxy.get(origin.url("/")).await;
    let reply = proxy.request("POST", origin.url("/pay")).spawn();
    drop(origin.next().await);
    reply.await.assert_status(502);
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn each_kind_of_failure_is_named() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let refused = proxy.get(format!("http://{}/", closed_port())).await;
    assert_failure(&refused, 502, "connection_refused");
    let head = proxy
        .request("HEAD", format!("http://{}/", closed_port()))
        .http2();
    head.await.assert_status(502).assert_body("");
    for (response, error) in [
        ("this is not HTTP\r\n\r\n", "http_protocol_error"),
        (
            "HTTP/1.1 101 Switching Protocols\r\nupgrade: unasked\r\nconnection: upgrade\r\n\r\n",
            "http_",
        ),
    ] {
        let reply = proxy.get(origin.url("/")).spawn();
        origin.answer_once(response).await;
        assert_failure(&reply.await, 502, error);
    }
}

#[tokio::test]
async fn a_silent_origin_times_out_before_its_head_or_within_its_body() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup()
        .toml("timeouts = { response = '2s', stall = '2s' }")
        .start()
        .await;

    let download = proxy.get(origin.url("/stalls")).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    feed.send("start").await;

    assert_failure(
        &proxy.get(origin.url("/silent")).await,
        504,
        "http_response_timeout",
    );
    download.await.assert_broken().await;
}

#[tokio::test]
async fn a_short_body_is_a_broken_transfer_in_every_framing() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    for directives in ["max-age=60", "no-store"] {
        for (framing, start) in [
            ("content-length: 9", "part"),
            ("transfer-encoding: chunked", "4\r\npart\r\n"),
        ] {
            let download = proxy.get(origin.url("/")).download();
            let mut server = origin.accept().await;
            server.read_head().await;
            server
                .send(format!(
                    "HTTP/1.1 200 OK\r\ncache-control: {directives}\r\n{framing}\r\n\r\n{start}"
                ))
                .await;
            let mut download = download.await;
            download.expect("part").await;
            drop(server);
            download.assert_broken().await;
        }
    }
}

#[tokio::test]
async fn an_upload_that_breaks_does_not_look_complete_to_the_origin() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let mut client = ask(
        &proxy,
        "PUT",
        &origin.url("/"),
        "transfer-encoding: chunked\r\n",
    )
    .await;
    client.send("4\r\npart\r\n").await;
    let mut server = origin.accept().await;
    server.read_through("part\r\n").await;
    drop(client);
    assert_eq!(server.read_to_end().await, "");
}
