//! What the proxy changes in a message, and what it must leave alone (RFC 9110 §7).

use super::*;

#[tokio::test]
async fn hop_by_hop_fields_stop_at_the_proxy_and_via_is_added() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let reply = (proxy.get(origin.url("/")))
        .header("connection", "x-hop")
        .header("x-hop", 1)
        .header("keep-alive", 5)
        .header("proxy-connection", "keep-alive")
        .header("proxy-authorization", "Basic bWU6c2VjcmV0")
        .header("via", "1.0 earlier")
        .header("x-unknown", "kept")
        .spawn();
    let response = "HTTP/1.0 200 OK\r\nconnection: x-hop\r\nx-hop: 1\r\nkeep-alive: 5\r\nx-two: a\r\nx-two: b\r\n\r\n";
    let request = origin.answer_once(response).await.to_lowercase();

    for gone in ["x-hop", "keep-alive", "proxy-"] {
        assert!(!request.contains(gone), "{request}");
    }
    assert_contains(&request, "x-unknown: kept");
    assert!(request.find("1.0 earlier").unwrap() < request.find("1.1 farthing").unwrap());
    let reply = reply.await;
    reply
        .assert_no_header("x-hop")
        .assert_no_header("keep-alive")
        .assert_header("x-two", "a, b");
    assert_contains(reply.header("via").unwrap(), "1.0 farthing");
    assert!(reply.header("date").is_some());
    assert_eq!(reply.version, http::Version::HTTP_11);
}

#[tokio::test]
async fn the_method_path_and_query_arrive_as_sent() {
    let origin = Origin::answering(|_| Answer::status(299)).await;
    let proxy = Farthing::start().await;

    for (method, target) in [
        ("GET", "//a/../%2e/%7E;x?b=%20&&a=+"),
        ("PROPFIND", "/?"),
        ("get", "/"),
    ] {
        proxy
            .request(method, origin.url(target))
            .await
            .assert_status(299);
        let seen = origin.last_request();
        assert_eq!(
            (seen.method.as_str(), seen.target.as_str()),
            (method, target)
        );
    }
}

#[tokio::test]
async fn max_forwards_counts_down_for_options_and_trace() {
    let origin = Origin::answering(|_| Answer::ok("origin")).await;
    let proxy = Farthing::start().await;
    let call = |method, hops| {
        proxy
            .request(method, origin.url("/"))
            .header("max-forwards", hops)
    };

    for method in ["OPTIONS", "TRACE"] {
        let last_hop = call(method, 0).header("cookie", "secret").await;
        assert!(!last_hop.text().contains("origin") && !last_hop.text().contains("secret"));
        call(method, 3).await.assert_body("origin");
        assert_eq!(origin.last_request().header("max-forwards"), Some("2"));
    }
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn options_for_the_whole_server_keeps_its_asterisk() {
    let origin = Origin::answering(|_| Answer::status(204)).await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .start()
        .await;

    let mut client = proxy.connect().await;
    client
        .send("OPTIONS * HTTP/1.1\r\nhost: a.example\r\n\r\n")
        .await;
    assert_status(&client.read_head().await, 204);
    assert_eq!(origin.last_request().target, "*");
}

#[tokio::test]
async fn cookies_that_http2_split_are_joined_for_http1() {
    let origin = Origin::answering(|_| Answer::ok("")).await;
    let proxy = Farthing::start().await;

    proxy
        .get(origin.url("/"))
        .http2()
        .header("cookie", "a=1")
        .header("cookie", "b=2")
        .await;
    assert_eq!(origin.last_request().header_lines("cookie"), ["a=1; b=2"]);
}

#[tokio::test]
async fn an_http_1_0_client_gets_no_chunks_and_no_interim_response() {
    let origin = RawOrigin::start().await;
    let proxy = Farthing::start().await;

    let mut client = proxy.connect().await;
    client
        .send(format!(
            "GET {} HTTP/1.0\r\nconnection: keep-alive\r\n\r\n",
            origin.url("/")
        ))
        .await;
    let chunked = "HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n2\r\nok\r\n0\r\n\r\n";
    let request = origin
        .answer_once(format!("HTTP/1.1 103 Early Hints\r\n\r\n{chunked}"))
        .await;

    assert!(request.starts_with("GET / HTTP/1.1\r\n"), "{request}");
    let response = client.read_to_end().await;
    assert_status(&response, 200);
    assert!(response.ends_with("\r\n\r\nok"), "{response}");
}

#[tokio::test]
async fn a_demand_to_upgrade_keeps_its_protocols() {
    let origin = Origin::answering(|_| {
        Answer::status(426)
            .header("upgrade", "websocket")
            .header("connection", "upgrade")
    })
    .await;
    let proxy = Farthing::start().await;

    proxy
        .get(origin.url("/"))
        .await
        .assert_header("upgrade", "websocket")
        .assert_header("connection", "upgrade");
}

#[tokio::test]
async fn an_http_1_0_connection_persists_only_to_a_reverse_proxy() {
    let origin = Origin::answering(|_| Answer::ok("ok")).await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .start()
        .await;
    let request = |target| {
        format!("GET {target} HTTP/1.0\r\nhost: a.example\r\nconnection: keep-alive\r\n\r\n")
    };

    let mut client = proxy.connect().await;
    client.send(request("/")).await;
    assert_contains(&client.read_through("\r\n\r\nok").await, "keep-alive");
    client.send(request("http://a.example/")).await;
    let last = client.read_to_end().await;
    assert_status(&last, 200);
    assert!(!last.contains("keep-alive"), "{last}");
}
