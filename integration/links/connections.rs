//! Pooled connections: when one is used again, and what is safe when it dies.

use http_body_util::BodyExt;

use super::*;

#[tokio::test]
async fn a_get_is_sent_again_when_its_pooled_connection_closes_under_it() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let first = proxy.get(origin.url("/first")).spawn();
    let mut pooled = origin.accept().await;
    let mut sent = pooled.read_head().await;
    pooled.send(OK).await;
    first.await.assert_body("ok");

    let second = proxy.get(origin.url("/second")).spawn();
    sent += &pooled.read_head().await;
    drop(pooled);
    sent += &origin.answer_once(OK).await;

    second.await.assert_body("ok");
    assert_eq!(sent.matches("GET /second").count(), 2);
    assert_eq!(billed(&proxy, "default").await.1, sent.len() as u64);
}

#[tokio::test]
async fn a_post_that_may_have_arrived_is_not_sent_again_on_any_link() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup()
        .link("one", per_gb(0.0))
        .link("two", per_gb(1.0))
        .start()
        .await;

    for (method, body) in [("POST", ""), ("POST", "order"), ("PUT", "file")] {
        let reply = proxy.request(method, origin.url("/")).body(body).spawn();
        drop(origin.next().await);
        assert_fails(
            &reply.await,
            502,
            "connection_terminated",
            "before a response",
        );
    }
    assert_eq!(origin.requests_seen(), 3);
}

#[tokio::test]
async fn a_connection_that_a_client_logged_in_is_not_given_to_the_next() {
    let origin = Origin::answering(caller).await;
    let proxy = Farthing::start().await;

    proxy
        .get(origin.url("/"))
        .header("authorization", "NTLM abc")
        .await
        .assert_status(200);
    proxy.get(origin.url("/")).await.assert_status(200);

    assert_eq!(origin.connections_seen(), 2);
}

#[tokio::test]
async fn an_abandoned_download_closes_its_connection_in_either_version() {
    for h2c in [false, true] {
        let origin = Origin::by_hand().await;
        let upstream = format!("upstream = '{}'\nh2c = {h2c}", origin.url(""));
        let proxy = Farthing::setup()
            .origin("a.example", upstream)
            .start()
            .await;

        let download = proxy.get("http://a.example/").download();
        let feed = origin
            .next()
            .await
            .stream(Answer::ok("").cache_control("no-store"));
        drop(download.await);
        soon("the proxy to hang up", async {
            while feed.offer(content(1_000)).await {}
        })
        .await;

        eventually("the connection to close", async || {
            origin.connections_open() == 0
        })
        .await;
    }
}

#[tokio::test]
async fn an_http2_clients_request_is_put_in_the_form_that_http1_needs() {
    let origin = Origin::answering(caller).await;
    let proxy = Farthing::start().await;

    let call = proxy.request("POST", origin.url("/")).http2();
    call.header("cookie", "a=1")
        .header("cookie", "b=2")
        .await
        .assert_status(200);

    let seen = origin.last_request();
    assert_eq!(seen.header("cookie"), Some("a=1; b=2"));
    assert_eq!(seen.header("content-length"), Some("0"));
}

#[tokio::test]
async fn an_upload_goes_on_after_an_early_answer_in_either_version() {
    for h2c in [false, true] {
        let (bodies, mut uploaded) = tokio::sync::mpsc::unbounded_channel();
        let origin = Origin::setup()
            .handling(move |request| {
                bodies.send(request.into_body()).unwrap();
                async { Answer::ok("go on").into_response() }
            })
            .await;
        let upstream = format!("upstream = '{}'\nh2c = {h2c}", origin.url(""));
        let proxy = Farthing::setup()
            .origin("a.example", upstream)
            .start()
            .await;

        let mut client = proxy.connect().await;
        client
            .send("PUT / HTTP/1.1\r\nHost: a.example\r\nContent-Length: 10\r\n\r\nfirst")
            .await;
        client.read_through("go on").await;
        client.send(" last").await;

        let (mut body, mut received) = (uploaded.recv().await.unwrap(), Vec::new());
        while received.len() < 10 {
            let frame = soon("the upload", body.frame()).await.unwrap().unwrap();
            received.extend(frame.into_data().unwrap());
        }
        assert_eq!(received, b"first last");
    }
}

#[tokio::test]
async fn a_response_that_could_end_in_two_places_is_refused() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    for head in [
        "200 OK\r\nContent-Length: 3\r\nTransfer-Encoding: chunked",
        "200 OK\r\nContent-Length: 3\r\nContent-Length: 4",
        "200 OK\r\nContent-Length: +3",
        "200 OK\r\nTransfer-Encoding: gzip, chunked",
        "200 OK\r\nTransfer-Encoding: chunked\r\nTransfer-Encoding: identity",
        "101 Switching Protocols\r\nUpgrade: unasked",
    ] {
        let reply = proxy.get(origin.url("/")).spawn();
        origin
            .answer_once(format!("HTTP/1.1 {head}\r\n\r\n2\r\nok\r\n0\r\n\r\n"))
            .await;
        assert_fails(&reply.await, 502, "http_protocol_error", "not valid HTTP");
    }
}

#[tokio::test]
async fn an_untidy_response_with_one_meaning_is_repaired() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let many = "X-Many: 1\r\n".repeat(200);

    let reply = proxy.get(origin.url("/")).spawn();
    origin
        .answer_once("HTTP/1.1 200 OK\r\nContent-Length: 2, 2\r\nX-Folded : a\r\n b\r\n\r\nok")
        .await;
    reply
        .await
        .assert_header("content-length", "2")
        .assert_header("x-folded", "a b")
        .assert_body("ok");

    let mut client = proxy.connect().await;
    client
        .send(format!("GET {} HTTP/1.0\r\n\r\n", origin.url("/")))
        .await;
    origin
        .answer_once(format!("HTTP/1.1 200 OK\r\n{many}\r\nok"))
        .await;
    assert_eq!(client.read_to_end().await.matches("x-many").count(), 200);
}
