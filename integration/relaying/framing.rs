//! Where a message ends must mean the same to the client, the proxy and the origin (RFC 9112 §6).

use super::*;

#[tokio::test]
async fn a_request_with_doubtful_framing_is_refused_and_its_connection_closed() {
    let origin = Origin::answering(|_| Answer::ok("")).await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .start()
        .await;

    for fields in [
        "content-length: 5\r\ntransfer-encoding: chunked",
        "transfer-encoding: chunked\r\ncontent-length: 5",
        "content-length: 5\r\ncontent-length: 6",
        "content-length: +5",
        "content-length : 5",
        "transfer-encoding: chunked, identity",
        "transfer-encoding: gzip, chunked",
        "transfer-encoding: chunked\r\ntransfer-encoding: chunked",
        "x-folded: a\r\n transfer-encoding: chunked",
        "x-bare: a\rtransfer-encoding: chunked",
    ] {
        let mut client = proxy.connect().await;
        let next = "GET /next HTTP/1.1\r\nhost: a.example\r\nconnection: close\r\n\r\n";
        client
            .send(format!(
                "POST / HTTP/1.1\r\nhost: a.example\r\n{fields}\r\n\r\n0\r\n\r\n{next}"
            ))
            .await;
        let response = client.read_to_end().await;
        assert!(
            matches!(response.split(' ').nth(1), Some("400" | "501")),
            "{fields:?}: {response}"
        );
        assert_eq!(origin.requests_seen(), 0, "{fields:?}");
    }
}

#[tokio::test]
async fn a_request_without_exactly_one_valid_host_is_refused() {
    let origin = Origin::answering(|_| Answer::ok("")).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;

    for fields in [
        "",
        "host: a.example\r\nhost: b.example\r\n",
        "host: a.example/x\r\n",
    ] {
        let mut client = proxy.connect().await;
        client.send(format!("GET / HTTP/1.1\r\n{fields}\r\n")).await;
        assert_status(&client.read_head().await, 400);
    }
    assert_eq!(origin.requests_seen(), 0);
}

#[tokio::test]
async fn a_requests_content_keeps_its_framing_whatever_the_method() {
    let origin = Origin::answering(|request| Answer::ok(request.body.clone())).await;
    let proxy = Farthing::start().await;

    for method in ["GET", "DELETE", "POST"] {
        for (fields, body) in [
            ("transfer-encoding: chunked\r\n", "4\r\ndata\r\n0\r\n\r\n"),
            (
                "connection: content-length\r\ncontent-length: 4\r\n",
                "data",
            ),
        ] {
            let mut client = ask(&proxy, method, &origin.url("/"), fields).await;
            client.send(body).await;
            assert_status(&client.read_head().await, 200);
            assert_eq!(origin.last_request().body, "data", "{method} {fields}");
        }
    }
}

#[tokio::test]
async fn a_response_with_doubtful_framing_is_a_bad_gateway() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    for fields in [
        "content-length: 5\r\ncontent-length: 6",
        "content-length: -5",
        "content-length: 5\r\ntransfer-encoding: chunked",
        "transfer-encoding: gzip, chunked",
    ] {
        let reply = proxy.get(origin.url("/")).spawn();
        origin
            .answer_once(format!(
                "HTTP/1.1 200 OK\r\ncache-control: max-age=60\r\n{fields}\r\n\r\n0\r\n\r\n"
            ))
            .await;
        assert_eq!(reply.await.status, 502, "{fields:?}");
    }
}

#[tokio::test]
async fn bytes_after_a_response_are_not_the_next_response() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let reply = proxy.get(origin.url("/")).spawn();
    let mut server = origin.accept().await;
    server.read_head().await;
    server
        .send(format!(
            "{OK}HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nextra"
        ))
        .await;
    reply.await.assert_body("ok");

    let reply = proxy.get(origin.url("/next")).spawn();
    origin.answer_once(OK).await;
    reply.await.assert_body("ok");
}

#[tokio::test]
async fn a_body_that_ends_with_its_connection_is_stored_with_its_length() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let reply = proxy.get(origin.url("/")).spawn();
    origin
        .answer_once("HTTP/1.0 200 OK\r\ncache-control: max-age=60\r\n\r\nold style")
        .await;
    reply.await.assert_body("old style");
    proxy
        .get(origin.url("/"))
        .await
        .assert_hit()
        .assert_header("content-length", "9");
}

#[tokio::test]
async fn folded_or_padded_response_fields_are_mended() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let reply = proxy.get(origin.url("/")).spawn();
    origin
        .answer_once(
            "HTTP/1.1 200 OK\r\nx-padded : a\r\nx-folded: a\r\n b\r\ncontent-length: 0\r\n\r\n",
        )
        .await;
    reply
        .await
        .assert_header("x-padded", "a")
        .assert_header("x-folded", "a b");
}

#[tokio::test]
async fn pipelined_requests_are_answered_in_order_even_after_a_half_close() {
    let origin = Origin::answering(|request| Answer::fresh(format!("<{}>", request.target))).await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .start()
        .await;

    let mut client = proxy.connect().await;
    let requests = ["GET /a", "HEAD /a", "GET /b", "GET /a"]
        .map(|line| format!("{line} HTTP/1.1\r\nhost: a.example\r\n\r\n"));
    client.send(requests.concat()).await;
    client.close_sending().await;

    let responses = client.read_to_end().await;
    let bodies: Vec<_> = responses
        .split('<')
        .skip(1)
        .map(|rest| &rest[..2])
        .collect();
    assert_eq!(bodies, ["/a", "/b", "/a"], "{responses}");
}
