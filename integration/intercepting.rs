//! https through the forward proxy: tunnelled, unless the operator lists the host.

use crate::curl::curl;
use crate::harness::*;

async fn secure_origin() -> Origin {
    let origin = Origin::setup().tls(&["h2", "http/1.1"]);
    origin.answering(|_| Answer::fresh("sealed")).await
}

async fn intercepting(origin: &Origin) -> Setup {
    let setup = Farthing::setup();
    setup.run(&["cert"]).await.assert_success();
    setup.toml(format!(
        "intercept = {{ hosts = ['{}'], ca = 'certs' }}",
        origin.address()
    ))
}

async fn get(proxy: &Farthing, options: &str, origin: &Origin) -> Run {
    let (through, url) = (proxy.address(), origin.url("/proxy.pac"));
    curl(proxy, &format!("--proxy http://{through} {options} {url}")).await
}

#[tokio::test]
async fn a_listed_host_is_cached_and_no_other_is_opened() {
    let (listed, other) = (secure_origin().await, secure_origin().await);
    let setup = intercepting(&listed).await.trust(&listed);
    let proxy = setup.file("other.pem", other.certificate()).start().await;

    let first = get(&proxy, "--cacert certs/ca.pem --http1.1", &listed).await;
    first.assert_prints("fwd=uri-miss").assert_prints("sealed");
    let second = get(&proxy, "--cacert certs/ca.pem --http2", &listed).await;
    second
        .assert_prints("HTTP/2 200")
        .assert_prints("farthing; hit")
        .assert_prints("sealed");
    assert_eq!(listed.requests_seen(), 1);

    for _ in 0..2 {
        get(&proxy, "--cacert other.pem", &other)
            .await
            .assert_prints("sealed");
    }
    assert_eq!(other.requests_seen(), 2);
}

#[tokio::test]
async fn the_origins_certificate_is_still_verified() {
    let origin = secure_origin().await;
    let proxy = intercepting(&origin).await.start().await;

    let refused = get(&proxy, "--cacert certs/ca.pem", &origin).await;
    refused
        .assert_prints(" 502")
        .assert_prints("tls_certificate_error");
    assert_eq!(origin.requests_seen(), 0);
}

#[tokio::test]
async fn a_tunnel_is_authorised_once_and_for_one_host() {
    let (origin, other) = (secure_origin().await, secure_origin().await);
    let setup = intercepting(&origin).await.trust(&origin).trust(&other);
    let proxy = setup
        .toml("access.users = [{ name = 'ci', password = 'long enough' }]")
        .start()
        .await;
    let user = "--cacert certs/ca.pem --proxy-user ci:long%20enough";

    get(&proxy, "--cacert certs/ca.pem", &origin)
        .await
        .assert_prints(" 407");
    get(&proxy, user, &origin).await.assert_prints("sealed");
    let elsewhere = format!("{user} --header Host:{}", other.address());
    get(&proxy, &elsewhere, &origin).await.assert_prints(" 421");
    assert_eq!(other.requests_seen(), 0);
}

#[tokio::test]
async fn a_missing_ca_is_named_and_not_made() {
    let setup = Farthing::setup().toml("intercept = { hosts = ['a.example'], ca = 'certs' }");
    for command in [
        &["check", "farthing.toml"][..],
        &["serve", "--config", "farthing.toml"],
    ] {
        setup
            .run(command)
            .await
            .assert_exit(1)
            .assert_complains("farthing cert --dir certs");
    }
    assert!(!setup.path("certs").exists());
}
