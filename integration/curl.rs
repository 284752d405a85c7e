//! curl uses the proxy in each way that it can: forward and reverse, HTTP/2, TLS and IPv6.

use std::process::Command;

use crate::harness::*;

#[tokio::test]
async fn forward_and_reverse_requests_share_one_object_over_both_protocols() {
    let origin = Origin::answering(|_| Answer::fresh("a farthing")).await;
    let proxy = Farthing::setup()
        .upstream("shop.example", &origin)
        .start()
        .await;
    let forward = format!("--proxy http://{}", proxy.address());
    let reverse = format!("--connect-to ::{}", proxy.address());

    curl(&proxy, &format!("{forward} http://shop.example/coin"))
        .await
        .assert_prints("fwd=uri-miss")
        .assert_prints("a farthing");
    for (protocol, status) in [
        ("--http1.0", " 200"),
        ("--http1.1", "HTTP/1.1 200"),
        ("--http2-prior-knowledge", "HTTP/2 200"),
    ] {
        curl(
            &proxy,
            &format!("{reverse} {protocol} http://shop.example/coin"),
        )
        .await
        .assert_prints(status)
        .assert_prints("farthing; hit")
        .assert_prints("a farthing");
    }
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn the_tls_listener_picks_its_certificate_by_name() {
    let origin = Origin::answering(|request| Answer::fresh(request.host.clone())).await;
    let proxy = with_certificates(&["a.example", "b.example"])
        .await
        .upstream("*.example", &origin)
        .start()
        .await;
    let secure = format!(
        "--cacert certs/ca.pem --connect-to ::{}",
        proxy.tls_address()
    );

    curl(&proxy, &format!("{secure} --http1.1 https://a.example/"))
        .await
        .assert_prints("HTTP/1.1 200")
        .assert_prints("\r\n\r\na.example");
    curl(&proxy, &format!("{secure} --http2 https://b.example/"))
        .await
        .assert_prints("HTTP/2 200")
        .assert_prints("\r\n\r\nb.example");
    curl(&proxy, &format!("{secure} https://b.example/"))
        .await
        .assert_prints("farthing; hit");

    let no_certificate_fits = 60;
    curl(&proxy, &format!("{secure} https://c.example/"))
        .await
        .assert_exit(no_certificate_fits);
}

#[tokio::test]
async fn the_tls_listener_is_a_forward_proxy_too() {
    let plain = Origin::answering(|_| Answer::fresh("plain")).await;
    let secure = Origin::setup().tls(&["h2"]);
    let secure = secure.answering(|_| Answer::fresh("tunnelled")).await;
    let proxy = with_certificates(&["127.0.0.1"])
        .await
        .file("origin.pem", secure.certificate())
        .start()
        .await;
    let through = format!(
        "--proxy-cacert certs/ca.pem --proxy https://{}",
        proxy.tls_address()
    );

    curl(&proxy, &format!("{through} {}", plain.url("/")))
        .await
        .assert_prints("fwd=uri-miss");
    proxy.get(plain.url("/")).await.assert_hit();
    curl(
        &proxy,
        &format!("{through} --cacert origin.pem {}", secure.url("/")),
    )
    .await
    .assert_prints("tunnelled");
}

#[tokio::test]
async fn everything_works_over_ipv6() {
    let origin = Origin::setup().at("[::1]:0");
    let origin = origin.answering(|_| Answer::fresh("six")).await;
    let proxy = Farthing::setup()
        .toml("listen = { proxy = '[::1]:0', admin = '[::1]:0' }")
        .start()
        .await;
    let request = format!("--proxy http://{} {}", proxy.address(), origin.url("/"));

    curl(&proxy, &request).await.assert_prints("six");
    curl(&proxy, &request).await.assert_prints("farthing; hit");
    curl(&proxy, &format!("--proxytunnel {request}"))
        .await
        .assert_prints("six");

    assert_eq!(origin.last_request().host, origin.address().to_string());
    let purge = proxy.command(&["purge", &origin.url("/")]).await;
    purge.assert_success();
    proxy.get(origin.url("/")).await.assert_miss();
}

#[tokio::test]
async fn curl_answers_the_challenge_for_credentials() {
    let origin = Origin::answering(|_| Answer::fresh("members only")).await;
    let proxy = Farthing::setup()
        .toml("access.users = [{ name = 'ada', password = 'pass:word' }]")
        .start()
        .await;
    let through = format!("--proxy http://{} --proxy-anyauth", proxy.address());

    for mode in ["--no-proxytunnel", "--proxytunnel"] {
        let request = format!("{through} {mode} -U ada:pass:word {}", origin.url("/"));
        curl(&proxy, &request)
            .await
            .assert_prints(" 407 ")
            .assert_prints("members only");
    }
}

/// A TLS listener with a certificate from `farthing cert` for each host.
async fn with_certificates(hosts: &[&str]) -> Setup {
    let mut setup = Farthing::setup().toml("listen.tls = '127.0.0.1:0'");
    for host in hosts {
        let files = setup.run(&["cert", host, "--json"]).await.json();
        setup = setup.toml(format!(
            "[[tls.certificates]]\ncertificate = {}\nkey = {}",
            files["certificate"], files["key"]
        ));
    }
    setup
}

/// Runs curl in the proxy's folder, deaf to the user's own settings. It prints heads and body.
pub async fn curl(proxy: &Farthing, arguments: &str) -> Run {
    let mut curl = Command::new("curl");
    curl.args(["--disable", "--silent", "--show-error", "--include"])
        .args(["--proxy", "", "--noproxy", ""])
        .args(arguments.split(' '))
        .current_dir(proxy.path("."));
    run(curl).await
}
