//! Metered bytes agree with what the origin's own sockets counted.

use super::*;

async fn assert_agrees(proxy: &Farthing, origin: &Origin) {
    let links = &bill(proxy).await["links"];
    assert_within_percent(
        0.5,
        figure(links, "line", "bytes_down"),
        origin.bytes_sent() as f64,
    );
    assert_within_percent(
        0.5,
        figure(links, "line", "bytes_up"),
        origin.bytes_received() as f64,
    );
    let megabytes = (origin.bytes_sent() + origin.bytes_received()) as f64 / 1e6;
    assert_within_percent(0.5, proxy.spent().await, megabytes);
}

#[tokio::test]
async fn for_small_and_large_answers_and_uploads_with_and_without_tls() {
    for protocols in [None, Some(["http/1.1"]), Some(["h2"])] {
        let setup = protocols.map_or(Origin::setup(), |protocols| Origin::setup().tls(&protocols));
        let origin = setup
            .answering(|seen| {
                Answer::fresh(content(
                    seen.target.rsplit('/').next().unwrap().parse().unwrap(),
                ))
            })
            .await;
        let mut setup = Farthing::setup()
            .link("line", ONE_PER_MB)
            .upstream("a.example", &origin);
        if protocols.is_some() {
            setup = setup.trust(&origin);
        }
        let mut proxy = setup.start().await;
        // With bodies this small, headers and handshakes are nearly all of the bill.
        for size in 0..40 {
            proxy
                .get(format!("http://a.example/{size}"))
                .await
                .assert_status(200);
        }
        // Closing the connections leaves nothing in flight, such as an acknowledgement.
        proxy.stop().await;
        proxy.restart().await;
        let links = &bill(&proxy).await["links"];
        assert_within_percent(
            0.5,
            figure(links, "line", "bytes_down"),
            origin.bytes_sent() as f64,
        );
        assert_eq!(figure(links, "line", "requests"), 40.0);

        proxy
            .get("http://a.example/3000000")
            .await
            .assert_status(200);
        let upload = proxy
            .request("POST", "http://a.example/0")
            .body(content(megabytes(1)));
        upload.await.assert_status(200);
        let links = &bill(&proxy).await["links"];
        assert_within_percent(
            0.5,
            figure(links, "line", "bytes_down"),
            origin.bytes_sent() as f64,
        );
        assert_within_percent(
            0.5,
            figure(links, "line", "bytes_up"),
            origin.bytes_received() as f64,
        );
    }
}

#[tokio::test]
async fn for_a_tunnel_that_is_still_open() {
    let origin = Origin::serving("/map", megabytes(2)).await;
    let proxy = Farthing::setup().link("line", ONE_PER_MB).start().await;
    let mut client = proxy.connect().await;
    let to = origin.address();
    client
        .send(format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n"))
        .await;
    assert_contains(&client.read_head().await, "200");
    client
        .send("GET /map HTTP/1.1\r\nHost: a.example\r\n\r\n")
        .await;
    client.read_head().await;
    client.read_exactly(megabytes(2)).await;

    assert_agrees(&proxy, &origin).await;
    assert_within_percent(
        0.5,
        figure(&bill(&proxy).await["misses"], "tunnel", "cost"),
        2.0,
    );
}

#[tokio::test]
async fn for_a_download_that_the_client_abandons() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup().link("line", ONE_PER_MB).start().await;
    let download = proxy.get(origin.url("/film")).download();
    let feed = origin
        .next()
        .await
        .stream(Answer::ok("").cache_control("no-store"));
    let mut download = download.await;
    feed.send(content(kilobytes(50))).await;
    eventually("the origin to send", async || origin.bytes_sent() > 50_000).await;
    download.read(10).await;
    drop(download);
    // The proxy learns that an HTTP/1 client has left when it next writes to it.
    eventually("the proxy to hang up", async || !feed.offer("x").await).await;

    assert_agrees(&proxy, &origin).await;
}
