//! https origins are verified.

use http::Version;

use super::*;

#[tokio::test]
async fn a_trusted_origin_is_spoken_to_in_the_best_version_it_offers_and_tls_is_billed() {
    for (offer, version) in [
        (&["h2", "http/1.1"][..], Version::HTTP_2),
        (&["http/1.1"], Version::HTTP_11),
        (&[], Version::HTTP_11),
    ] {
        let answer = |_: &Seen| Answer::ok(content(megabytes(2))).cache_control("no-store");
        let origin = Origin::setup().tls(offer).answering(answer).await;
        let proxy = Farthing::setup()
            .upstream("a.example", &origin)
            .trust(&origin)
            .start()
            .await;

        for _ in 0..2 {
            proxy
                .get("http://a.example/")
                .await
                .assert_body(content(megabytes(2)));
        }

        assert_eq!(origin.last_request().version, version);
        eventually("the bill to match the origin's own count", async || {
            billed(&proxy, "default").await == (origin.bytes_sent(), origin.bytes_received())
        })
        .await;
    }
}

#[tokio::test]
async fn an_untrusted_origin_is_sent_nothing_until_a_reload_adds_its_root() {
    let origin = Origin::setup().tls(&["h2"]).answering(caller).await;
    let setup = Farthing::setup().upstream("a.example", &origin);
    let mut proxy = setup.file("roots.pem", origin.certificate()).start().await;

    let reply = proxy.get("http://a.example/").await;
    assert_fails(&reply, 502, "tls_certificate_error", "tls.extra_roots");
    assert_eq!(origin.requests_seen(), 0);

    proxy.reload_with("tls.extra_roots = ['roots.pem']").await;
    proxy.get("http://a.example/").await.assert_status(200);
}

#[tokio::test]
async fn a_certificate_must_name_the_upstream_whatever_host_the_client_asked_for() {
    let origin = Origin::setup()
        .at("127.0.0.1:0")
        .tls(&["h2"])
        .answering(caller)
        .await;
    let upstream = |name| {
        format!(
            "upstream = 'https://{name}:{}'\npreserve_host = true",
            origin.address().port()
        )
    };
    let proxy = Farthing::setup()
        .origin("right.example", upstream("localhost"))
        .origin("wrong.example", upstream("other.localhost"))
        .trust(&origin)
        .start()
        .await;

    proxy.get("http://right.example/").await.assert_status(200);
    assert_eq!(origin.last_request().host, "right.example");
    let reply = proxy.get("http://wrong.example/").await;
    assert_fails(&reply, 502, "tls_certificate_error", "not valid for name");
}

#[tokio::test]
async fn https_to_a_plain_port_says_so() {
    let origin = Origin::answering(caller).await;
    let upstream = format!("upstream = 'https://{}'", origin.address());
    let proxy = Farthing::setup()
        .origin("a.example", upstream)
        .start()
        .await;

    let reply = proxy.get("http://a.example/").await;
    assert_fails(&reply, 502, "tls_protocol_error", "plain http port");
}

#[tokio::test]
async fn an_upgrade_goes_by_http1_to_an_origin_that_prefers_http2() {
    let origin = Origin::setup()
        .tls(&["h2", "http/1.1"])
        .answering(caller)
        .await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .trust(&origin)
        .start()
        .await;

    proxy.get("http://a.example/").await.assert_status(200);
    let upgrade = proxy
        .get("http://a.example/")
        .header("connection", "upgrade");
    upgrade
        .header("upgrade", "websocket")
        .await
        .assert_status(200);

    let seen = origin.last_request();
    assert_eq!(
        (seen.version, seen.header("upgrade")),
        (Version::HTTP_11, Some("websocket"))
    );
}

#[tokio::test]
async fn a_roots_file_without_a_certificate_stops_the_start() {
    let setup = Farthing::setup()
        .file("roots.pem", "no PEM")
        .toml("tls.extra_roots = ['roots.pem']");

    let run = setup.run(&["serve", "--config", "farthing.toml"]).await;
    run.assert_exit(1).assert_complains("roots.pem");
}
