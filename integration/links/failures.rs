//! Each way to fail has its status, its `Proxy-Status` and words that name the cause.

use super::*;

#[tokio::test]
async fn an_unreachable_origin_is_named_with_its_address_and_link() {
    let proxy = Farthing::start().await;
    let closed = closed_port();

    let reply = proxy.get(format!("http://{closed}/")).await;
    let words = format!("on link `default`, the connection to {closed} failed (Connection refused");
    assert_fails(&reply, 502, "connection_refused", &words);

    // No query can hold so long a label, so this asks no server.
    let name = format!("{}.example", "a".repeat(64));
    let reply = proxy.get(format!("http://{name}/")).await;
    assert_fails(&reply, 502, "dns_error", &format!("no address for {name}"));
}

#[tokio::test]
async fn a_parents_demand_for_a_password_is_not_passed_on_as_ours() {
    let parent = RawOrigin::start().await;
    let keys = format!(
        "per_gb = 1\nparent = 'http://ann:hunter2@{}'",
        parent.address()
    );
    let proxy = Farthing::setup().link("office", keys).start().await;

    let reply = proxy.get("http://a.example/").spawn();
    parent
        .answer_once("HTTP/1.1 407 No\r\nContent-Length: 0\r\n\r\n")
        .await;

    let reply = reply.await;
    assert_fails(
        &reply,
        502,
        "proxy_configuration_error",
        "valid credentials",
    );
    proxy.process.wait_for_log("link `office` is down").await;
    assert!(!(reply.text() + &proxy.process.log()).contains("hunter2"));
}

#[tokio::test]
async fn a_silent_origin_meets_the_time_out_of_the_step_that_it_stalls() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::setup()
        .toml("timeouts = { connect = '1s', response = '1s', stall = '1s' }")
        .origin(
            "tls.example",
            format!("upstream = 'https://{}'", origin.address()),
        )
        .start()
        .await;

    let reply = proxy.get("http://tls.example/").spawn();
    origin.accept().await.read_to_end().await;
    assert_fails(&reply.await, 504, "connection_timeout", "the TLS handshake");

    let reply = proxy.get(origin.url("/")).spawn();
    origin.accept().await.read_to_end().await;
    assert_fails(
        &reply.await,
        504,
        "http_response_timeout",
        "timeouts.response",
    );

    let download = proxy.get(origin.url("/")).download();
    let mut server = origin.accept().await;
    server.read_head().await;
    server.send(&OK[..OK.len() - 1]).await;
    download.await.assert_broken().await;
    assert_eq!(server.read_to_end().await, "");
}

#[tokio::test]
async fn clients_wait_for_one_stall_of_a_download_and_a_later_request_resumes_it() {
    let file = content(mebibytes(3));
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup()
        .toml("timeouts.stall = '1s'")
        .start()
        .await;

    let first = proxy.get(origin.url("/")).download();
    let request = origin.next().await;
    let head = Answer::file(&request.request, &file).header("content-length", file.len());
    let feed = request.stream(head);
    let second = proxy.get(origin.url("/")).outcome();
    let start = feed.send(file.slice(..mebibytes(2)));
    let (_, (), second) = tokio::join!(start, first.await.assert_broken(), second);
    assert!(second.is_err());
    assert_eq!(origin.requests_seen(), 1);

    let later = proxy.get(origin.url("/")).spawn();
    let request = origin.next().await;
    let rest = Answer::file(&request.request, &file);
    request.answer(rest);
    later.await.assert_forwarded("partial").assert_body(&file);
}

#[tokio::test]
async fn the_wait_for_a_response_starts_when_the_upload_ends() {
    let (origin, clock) = (Origin::answering(caller).await, Origin::by_hand().await);
    let proxy = Farthing::setup()
        .toml("timeouts.response = '2s'")
        .start()
        .await;
    let (feed, body) = Feed::new();
    let upload = proxy
        .request("POST", origin.url("/"))
        .streaming_body(body)
        .spawn();
    feed.send("slow ").await;
    eventually("the upload to start", async || origin.bytes_received() > 0).await;

    // A request that starts later and times out shows that the time-out has passed.
    proxy.get(clock.url("/")).await.assert_status(504);
    feed.send("upload").await;
    feed.finish();

    upload.await.assert_status(200);
    assert_eq!(origin.last_request().body, "slow upload");
}

#[tokio::test]
async fn a_stalled_upload_is_blamed_on_the_side_that_stalls() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::setup()
        .toml("timeouts.stall = '1s'")
        .start()
        .await;
    let (url, host) = (origin.url("/"), origin.address());
    let head = format!("PUT {url} HTTP/1.1\r\nHost: {host}\r\nContent-Length: 9000000000\r\n\r\n");

    let mut client = proxy.connect().await;
    client.send(&head).await;
    assert_contains(&client.read_head().await, " 408 ");

    let mut client = proxy.connect().await;
    client.send(&head).await;
    let (mut answer, mut upload) = tokio::io::split(client.into_stream());
    tokio::spawn(async move { tokio::io::copy(&mut tokio::io::repeat(0), &mut upload).await });
    let mut status = [0; 12];
    soon(
        "an answer",
        tokio::io::AsyncReadExt::read_exact(&mut answer, &mut status),
    )
    .await
    .unwrap();
    assert_eq!(&status, b"HTTP/1.1 504");
}

#[tokio::test]
async fn a_head_past_the_limit_is_refused() {
    let origin = Origin::answering(|_| Answer::ok("").header("x-large", "a".repeat(40_000))).await;
    let proxy = Farthing::setup()
        .toml("limits.head_size = '32KiB'")
        .start()
        .await;

    let reply = proxy.get(origin.url("/")).await;
    assert_fails(
        &reply,
        502,
        "http_response_header_section_size",
        "limits.head_size",
    );
}

#[tokio::test]
async fn the_admin_port_is_refused_in_every_spelling_and_through_a_parent() {
    let origin = Origin::answering(caller).await;
    let parent = Parent::to(&origin).await;

    for way in [
        String::new(),
        parent.key("http://"),
        parent.key("socks5://"),
    ] {
        let proxy = Farthing::setup()
            .link("only", format!("per_gb = 1\n{way}"))
            .start()
            .await;
        for host in [
            "127.0.0.1",
            "localhost",
            "127.1",
            "2130706433",
            "[::ffff:127.0.0.1]",
        ] {
            let admin = format!("{host}:{}", proxy.admin_address().port());
            let reply = proxy.get(format!("http://{admin}/metrics")).await;
            assert_fails(&reply, 403, "destination_ip_prohibited", "admin port");
            assert_contains(&connect(&proxy, admin).await.1, " 403 ");
        }
    }
    assert_eq!(parent.connections_seen(), 0);
}
