//! The harness's own origins, asked directly: other scenarios rely on what they count.

use crate::harness::*;

#[tokio::test]
async fn a_file_is_served_whole_in_part_and_by_validator() {
    let origin = Origin::serving("/file", 1_000).await;
    let get = || Call::direct(origin.address(), "GET", "/file");

    let whole = get().await;
    whole.assert_body(content(1_000));
    let part = get().http2().header("range", "bytes=990-2000").await;
    part.assert_header("content-range", "bytes 990-999/1000")
        .assert_body(content(1_000).slice(990..));
    let etag = whole.header("etag").unwrap();
    get().header("if-none-match", etag).await.assert_status(304);

    assert_eq!(origin.requests_seen(), 3);
}

#[tokio::test]
async fn socket_bytes_are_counted_exactly() {
    let origin = Origin::answering(|_| Answer::ok("body")).await;
    let request = "GET / HTTP/1.0\r\n\r\n";

    let mut client = Wire::connect(origin.address()).await;
    client.send(request).await;
    let response = client.read_to_end().await;

    assert_eq!(origin.bytes_received(), request.len() as u64);
    assert_eq!(origin.bytes_sent(), response.len() as u64);
}

#[tokio::test]
async fn a_fed_body_arrives_piece_by_piece_and_can_break() {
    let origin = Origin::by_hand().await;

    let download = Call::direct(origin.address(), "GET", "/").download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    let mut download = download.await;
    feed.send("first").await;
    download.expect("first").await;
    feed.abort().await;

    download.assert_broken().await;
}

#[tokio::test]
async fn a_stopped_origin_refuses_until_it_resumes() {
    let mut origin = Origin::answering(|_| Answer::ok("up")).await;
    let address = origin.address();

    origin.stop().await;
    assert!(Call::direct(address, "GET", "/").outcome().await.is_err());

    origin.resume().await;
    Call::direct(address, "GET", "/").await.assert_body("up");
}
