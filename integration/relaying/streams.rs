//! Exchanges that are more than one request and one response.

use bytes::Bytes;
use http_body_util::BodyExt;

use super::*;

#[tokio::test]
async fn each_event_is_relayed_at_once() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::start().await;

    for directives in ["no-cache", "max-age=60"] {
        let download = proxy.get(origin.url("/")).download();
        let head = Answer::ok("").header("content-type", "text/event-stream");
        let feed = origin.next().await.stream(head.cache_control(directives));
        let mut download = download.await;
        download.assert_not_stored();
        for event in ["data: 1\n\n", "data: 2\n\n"] {
            feed.send(event).await;
            download.expect(event).await;
        }
        drop(download);
        eventually("the stream to be dropped", async || {
            !feed.offer(":\n\n").await
        })
        .await;
    }
}

#[tokio::test]
async fn interim_responses_arrive_before_the_final_one_and_are_not_stored() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let mut client = ask(&proxy, "GET", &origin.url("/"), "").await;
    let mut server = origin.accept().await;
    server.read_head().await;
    server.send("HTTP/1.1 102 Processing\r\n\r\n").await;
    assert_status(&client.read_head().await, 102);
    server
        .send("HTTP/1.1 103 Early Hints\r\nlink: </a.css>; rel=preload\r\n\r\n")
        .await;
    assert_contains(&client.read_head().await, "</a.css>; rel=preload");
    server
        .send("HTTP/1.1 200 OK\r\ncache-control: max-age=60\r\ncontent-length: 2\r\n\r\nok")
        .await;
    assert_status(&client.read_through("\r\n\r\nok").await, 200);

    let again = ask(&proxy, "GET", &origin.url("/"), "")
        .await
        .read_head()
        .await;
    assert_status(&again, 200);
    assert!(!again.contains("a.css"));
}

#[tokio::test]
async fn an_upload_that_expects_100_continue_waits_for_the_origins_word() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let expecting = "expect: 100-continue\r\ncontent-length: 4\r\n";

    let mut refused = ask(&proxy, "PUT", &origin.url("/"), expecting).await;
    let mut server = origin.accept().await;
    assert_contains(&server.read_head().await, "100-continue");
    server
        .send("HTTP/1.1 413 Too Large\r\nconnection: close\r\ncontent-length: 0\r\n\r\n")
        .await;
    assert_status(&refused.read_head().await, 413);

    let mut client = ask(&proxy, "PUT", &origin.url("/"), expecting).await;
    let mut server = origin.accept().await;
    server.read_head().await;
    server.send("HTTP/1.1 100 Continue\r\n\r\n").await;
    assert_status(&client.read_head().await, 100);
    client.send("data").await;
    assert_eq!(server.read_exactly(4).await, b"data");
    server.send(OK).await;
    assert_status(&client.read_head().await, 200);
}

#[tokio::test]
async fn an_origin_that_ignores_expect_still_gets_the_upload() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let mut client = ask(
        &proxy,
        "PUT",
        &origin.url("/"),
        "expect: 100-continue\r\ncontent-length: 4\r\n",
    )
    .await;
    let mut server = origin.accept().await;
    server.read_head().await;
    assert_status(&client.read_head().await, 100);
    client.send("data").await;
    assert_eq!(server.read_exactly(4).await, b"data");
}

#[tokio::test]
async fn an_upgraded_connection_carries_bytes_both_ways() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let upgrade = "connection: upgrade\r\nupgrade: websocket\r\n";

    let mut client = ask(&proxy, "GET", &origin.url("/"), upgrade).await;
    let mut server = origin.accept().await;
    let request = server.read_head().await.to_lowercase();
    server
        .send(format!(
            "HTTP/1.1 101 Switching Protocols\r\n{upgrade}\r\nhello"
        ))
        .await;
    let response = client.read_head().await.to_lowercase();
    assert_status(&response, 101);
    for head in [request, response] {
        assert_contains(&head, "connection: upgrade");
        assert_contains(&head, "upgrade: websocket");
    }

    assert_eq!(client.read_exactly(5).await, b"hello");
    client.send("goodbye").await;
    client.close_sending().await;
    assert_eq!(server.read_to_end().await, "goodbye");
    server.send("farewell").await;
    drop(server);
    assert_eq!(client.read_to_end().await, "farewell");
}

/// Sends each request's body back as it comes, trailers included.
async fn echo() -> Origin {
    let respond = async |request: http::Request<hyper::body::Incoming>| {
        assert_eq!(request.headers()["te"], "trailers");
        let body = request
            .into_body()
            .map_err(std::io::Error::other)
            .boxed_unsync();
        Answer::ok("")
            .header("trailer", "grpc-status")
            .into_response()
            .map(|_| body)
    };
    Origin::setup().handling(respond).await
}

#[tokio::test]
async fn a_call_streams_both_ways_at_once_and_keeps_its_trailers() {
    let origin = echo().await;
    let upstream = format!("upstream = '{}'", origin.url(""));
    let setup = Farthing::setup().origin("one.example", &upstream);
    let proxy = setup
        .origin("two.example", upstream + "\nh2c = true")
        .start()
        .await;

    for (url, http2) in [
        ("http://one.example/", false),
        ("http://one.example/", true),
        ("http://two.example/", false),
        ("http://two.example/", true),
    ] {
        let (feed, body) = Feed::new();
        let call = proxy
            .request("POST", url)
            .header("te", "trailers")
            .header("trailer", "grpc-status");
        let download = if http2 { call.http2() } else { call }
            .streaming_body(body)
            .download();
        feed.send("ping").await;
        let mut download = download.await;
        download.expect("ping").await;
        feed.finish_with_trailer("grpc-status", "0").await;
        assert_eq!(
            download.finish().await.trailers.header("grpc-status"),
            Some("0"),
            "{url}"
        );
    }
}

#[tokio::test]
async fn an_upload_far_larger_than_the_cache_arrives_intact() {
    let file = content(mebibytes(32));
    let origin = Origin::answering(|_| Answer::status(201)).await;
    let proxy = Farthing::with_capacity(mebibytes(1)).start().await;

    proxy
        .request("PUT", origin.url("/"))
        .body(file.clone())
        .await
        .assert_status(201);
    assert!(origin.last_request().body == file);
}

#[tokio::test]
async fn an_upload_that_the_origin_does_not_read_is_held_back() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;
    let piece = Bytes::from(vec![0; mebibytes(1)]);

    let (feed, body) = Feed::new();
    let _call = tokio::spawn(
        proxy
            .request("PUT", origin.url("/"))
            .streaming_body(body)
            .outcome(),
    );
    let _deaf = origin.accept().await;
    let mut taken = 0;
    // A pause can only end the count early, so a busy machine cannot fail this.
    while tokio::time::timeout(
        std::time::Duration::from_millis(500),
        feed.send(piece.clone()),
    )
    .await
    .is_ok()
    {
        taken += 1;
        assert!(taken < 100, "the proxy buffers the upload");
    }
}
