//! Container registries.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use serde_json::json;

use super::{assert_bought_once, get, mirror, mirror_setup, payload, sha256, url, wait_for_port};
use crate::harness::*;

#[tokio::test]
async fn skopeo_pushes_through_the_cache_and_buys_a_layer_once_for_two_repositories() {
    let (desk, address) = (Desk::empty(), closed_port());
    let storage = json!({ "filesystem": { "rootdirectory": desk.path("registry") } });
    let settings = json!({ "version": 0.1, "storage": storage, "http": { "addr": address } });
    desk.write("registry.yml", settings.to_string());
    let _registry = desk.start("exec docker-registry serve registry.yml");
    wait_for_port(address).await;
    let proxy = mirror("oci", format!("http://{address}")).await;
    write_image(&desk);
    let image = |name| format!("docker://{}/{name}:1", proxy.address());
    for name in ["coin", "purse"] {
        let push = format!("{COPY} --dest-tls-verify=false --preserve-digests dir:image");
        desk.sh(format!("{push} {}", image(name))).await;
    }

    let pull = |name| format!("{COPY} --src-tls-verify=false {} dir:out", image(name));
    let layer = format!("out/{}", sha256(&payload()));
    assert_bought_once(&proxy, &pull("coin"), &layer).await;
    let before = proxy.downloaded().await;
    desk.sh(pull("purse")).await;
    assert!(proxy.downloaded().await - before < 8_000.0);
}

fn write_image(desk: &Desk) {
    let blob = |kind: &str, bytes: &[u8]| {
        desk.write(&format!("image/{}", sha256(bytes)), bytes);
        let media_type = format!("application/vnd.oci.image.{kind}");
        json!({ "mediaType": media_type, "digest": digest(bytes), "size": bytes.len() })
    };
    let layers = json!({ "type": "layers", "diff_ids": [digest(&payload())] });
    let config = json!({ "architecture": "amd64", "os": "linux", "rootfs": layers });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": blob("config.v1+json", config.to_string().as_bytes()),
        "layers": [blob("layer.v1.tar", &payload())],
    });
    desk.write("image/manifest.json", manifest.to_string());
    desk.write("image/version", "Directory Transport Version: 1.1\n");
}

#[tokio::test]
async fn a_blob_behind_a_token_and_a_signed_redirect_goes_only_to_accepted_clients() {
    let bucket = Origin::answering(|request| Answer::file(request, &payload())).await;
    let signed = bucket.url(&format!("/{}?signature=hush-", sha256(&payload())));
    let challenge = format!("Bearer realm=\"http://{}/token\"", closed_port());
    let registry = Origin::answering(move |request| match request.header("authorization") {
        Some("Bearer hush-1" | "Bearer hush-2") => {
            Answer::status(307).header("location", format!("{signed}{}", request.index))
        }
        _ => Answer::status(401).header("www-authenticate", &challenge),
    })
    .await;
    let setup = mirror_setup("oci", &registry.url(""), "");
    let setup = setup.toml("cache.disk = '100MB'\naccess_log.path = 'state/access.log'");
    let mut proxy = setup.start().await;
    let path = format!("/v2/coin/blobs/{}", digest(&payload()));
    let pull = |token| get(&proxy, &path).header("authorization", format!("Bearer {token}"));

    let challenge = get(&proxy, &path).await;
    assert_contains(challenge.header("www-authenticate").unwrap(), "/token");
    pull("hush-1").await.assert_body(payload());
    pull("hush-2").await.assert_body(payload());
    pull("stolen").await.assert_status(401);
    get(&proxy, &path).await.assert_status(401);
    assert_eq!(bucket.requests_seen(), 1);

    let purged = proxy.command(&["purge", &url(&proxy, &path)]).await;
    purged.assert_success();
    pull("hush-1").await.assert_body(payload());
    let [first, second] = &bucket.requests()[..] else {
        panic!("{:?}", bucket.requests());
    };
    assert_ne!(first.target, second.target);
    assert_eq!(second.header("authorization"), None);

    proxy.stop().await;
    let search = format!("grep -r hush- {}", proxy.path("state").display());
    Desk::empty().try_sh(search).await.assert_exit(1);
    assert!(!proxy.process.log().contains("hush-"));
}

#[tokio::test]
async fn a_blob_that_fails_its_digest_is_never_delivered_whole_or_kept() {
    let registry = Origin::answering(|request| match request.index {
        0 => Answer::ok([&payload()[1..], b"!"].concat()),
        _ => Answer::ok(payload()),
    })
    .await;
    let proxy = mirror("oci", registry.url("")).await;
    let path = format!("/v2/coin/blobs/{}", digest(&payload()));

    get(&proxy, &path).download().await.assert_broken().await;
    get(&proxy, &path)
        .await
        .assert_miss()
        .assert_body(payload());
    get(&proxy, &path).await.assert_hit();
}

#[tokio::test]
async fn a_rate_limit_is_answered_with_the_stored_manifest() {
    let is_limited = Arc::new(AtomicBool::new(false));
    let limit = is_limited.clone();
    let registry = Origin::answering(move |_| match limit.load(Relaxed) {
        true => Answer::status(429),
        false => Answer::ok("{}").header("docker-content-digest", digest(b"{}")),
    })
    .await;
    let proxy = mirror("oci", registry.url("")).await;
    get(&proxy, "/v2/coin/manifests/1").await.assert_stored();

    is_limited.store(true, Relaxed);
    let stale = get(&proxy, "/v2/coin/manifests/1").await;
    stale.assert_body("{}").assert_detail("stale-if-error");
    get(&proxy, "/v2/coin/manifests/2").await.assert_status(429);
}

fn digest(bytes: &[u8]) -> String {
    format!("sha256:{}", sha256(bytes))
}

const COPY: &str = "skopeo --insecure-policy copy";
