//! A model hub.

use bytes::Bytes;
use serde_json::json;

use super::upstream::{Outage, Upstream};
use super::{
    assert_bought_once, assert_downloads, get, mirror, other_payload, payload, sha256, url,
};
use crate::harness::*;

/// Makes `commit` the head of `main`, with these weights.
fn publish(hub: &Upstream, store: &Upstream, commit: &'static str, weights: Bytes, size: usize) {
    let hash = sha256(&weights);
    let signed = store.url(&format!("/{hash}?signature="));
    store.file(&format!("/{hash}"), weights);
    let about =
        json!({ "id": "mint/coin", "sha": commit, "siblings": [{ "rfilename": "model.bin" }] });
    hub.file("/api/models/mint/coin/revision/main", about.to_string());
    hub.file("/api/models/mint/coin", about.to_string());
    let lfs = json!({ "oid": hash, "size": size, "pointerSize": 130 });
    let entry = json!({ "type": "file", "path": "model.bin", "oid": commit, "size": size, "lfs": lfs, "xetHash": hash });
    hub.file(
        &format!("/api/models/mint/coin/tree/{commit}"),
        json!([entry]).to_string(),
    );
    for revision in ["main", commit] {
        let (signed, hash, token) = (signed.clone(), hash.clone(), hub.url("/api/xet-read-token"));
        hub.route(
            &format!("/mint/coin/resolve/{revision}/model.bin"),
            move |request| {
                match request.header("accept") {
                    Some(accept) if accept.contains("xet-fileinfo") => Answer::ok("{}"),
                    _ => {
                        Answer::status(302).header("location", format!("{signed}{}", request.index))
                    }
                }
                .header("x-repo-commit", commit)
                .header("x-linked-etag", format!("\"{hash}\""))
                .header("x-linked-size", size)
                .header("x-xet-hash", &hash)
                .header("link", format!("<{token}>; rel=\"xet-auth\""))
            },
        );
    }
}

async fn hub_with_model(size: usize) -> (Upstream, Upstream, Farthing) {
    let (hub, store) = (Upstream::start().await, Upstream::start().await);
    publish(&hub, &store, COMMITS[0], payload(), size);
    let proxy = mirror("huggingface", hub.url("")).await;
    (hub, store, proxy)
}

#[tokio::test]
async fn a_snapshot_is_bought_once_follows_its_branch_and_outlasts_an_outage() {
    let (mut hub, mut store, proxy) = hub_with_model(payload().len()).await;
    let download = format!(
        "HF_ENDPOINT={} HF_HUB_DISABLE_TELEMETRY=1 python -c \"import huggingface_hub as hub
hub.snapshot_download('mint/coin', local_dir='.')\"",
        url(&proxy, "")
    );
    assert_bought_once(&proxy, &download, "model.bin").await;
    publish(&hub, &store, COMMITS[1], other_payload(), payload().len());
    assert_downloads(&download, "model.bin", &other_payload()).await;
    hub.fail(Outage::Refusal).await;
    store.fail(Outage::Refusal).await;
    assert_downloads(&download, "model.bin", &other_payload()).await;
}

#[tokio::test]
async fn unchanged_weights_are_one_copy_with_each_urls_own_commit() {
    let (hub, store, proxy) = hub_with_model(payload().len()).await;
    for commit in COMMITS {
        publish(&hub, &store, commit, payload(), payload().len());
        for revision in [commit, "main", commit] {
            let call = get(&proxy, &format!("/mint/coin/resolve/{revision}/model.bin"));
            // As the JavaScript client asks.
            call.header("accept", "application/vnd.xet-fileinfo+json, */*")
                .await
                .assert_body(payload())
                .assert_header("x-repo-commit", commit)
                .assert_header("x-linked-size", &payload().len().to_string())
                .assert_no_header("x-xet-hash");
        }
    }
    assert_eq!(store.origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_file_too_large_for_plain_http_keeps_its_way_to_xet_storage() {
    for (size, is_kept) in [(50_000_000_000, false), (50_000_000_001, true)] {
        let (_hub, _store, proxy) = hub_with_model(size).await;
        let head = Call::direct(proxy.address(), "HEAD", "/mint/coin/resolve/main/model.bin").await;
        assert_eq!(head.header("x-xet-hash").is_some(), is_kept);
        assert_contains(
            head.header("link").unwrap(),
            &url(&proxy, "/api/xet-read-token"),
        );
    }
}

#[tokio::test]
async fn a_missing_file_keeps_its_error_code_in_an_outage() {
    let (mut hub, _store, proxy) = hub_with_model(1).await;
    hub.route("/mint/coin/resolve/main/absent", |_| {
        Answer::status(404)
            .header("x-error-code", "EntryNotFound")
            .header("x-repo-commit", COMMITS[0])
    });
    for _ in 0..2 {
        let head = Call::direct(proxy.address(), "HEAD", "/mint/coin/resolve/main/absent").await;
        head.assert_header("x-error-code", "EntryNotFound")
            .assert_header("x-repo-commit", COMMITS[0]);
        hub.fail(Outage::Status(503)).await;
    }
}

#[tokio::test]
async fn a_repository_cannot_get_gated_weights_by_naming_their_digest() {
    let hub = Upstream::start().await;
    for (name, body) in [("gated", payload()), ("hostile", other_payload())] {
        hub.route(&format!("/a/{name}/resolve/main/w"), move |request| {
            if name == "gated" && request.header("authorization").is_none() {
                return Answer::status(401);
            }
            let file = Answer::file(request, &body).header("x-linked-size", body.len());
            file.header("x-linked-etag", sha256(&payload()))
        });
    }
    let proxy = mirror("huggingface", hub.url("")).await;
    let gated = get(&proxy, "/a/gated/resolve/main/w").header("authorization", "token");
    gated.await.assert_body(payload());
    get(&proxy, "/a/hostile/resolve/main/w")
        .download()
        .await
        .assert_broken()
        .await;
}

#[tokio::test]
async fn a_small_file_is_verified_by_gits_hash_and_kept_once_for_all_commits() {
    let (hub, _store, proxy) = hub_with_model(1).await;
    let id = Desk::empty()
        .sh("printf coin | git hash-object --stdin")
        .await;
    let serve = |commit, body: &'static str| {
        let path = format!("/mint/coin/resolve/{commit}/config.json");
        let file = Answer::ok(body)
            .header("etag", format!("\"{id}\""))
            .header("x-repo-commit", commit);
        hub.route(&path, move |_| file.clone());
        get(&proxy, &path)
    };
    serve(COMMITS[0], "fake").await.assert_status(502);
    (serve(COMMITS[0], "coin").await.assert_body("coin"))
        .assert_header("etag", &format!("\"{id}\""));
    (serve(COMMITS[1], "fake").await.assert_body("coin"))
        .assert_header("x-repo-commit", COMMITS[1]);
}

#[tokio::test]
async fn each_query_for_paths_is_sent_upstream_and_outlasts_an_outage() {
    let (mut hub, _store, proxy) = hub_with_model(1).await;
    hub.route("/api/models/mint/coin/paths-info/main", |request| {
        assert_eq!(
            (&*request.method, request.header("if-none-match")),
            ("POST", None)
        );
        let form = String::from_utf8_lossy(&request.body);
        let path = form.split(['=', '&']).nth(1);
        let entry = json!({ "type": "file", "path": path, "oid": "0", "size": request.index });
        Answer::ok(json!([entry]).to_string()).header("etag", format!("\"{}\"", request.index))
    });
    let ask = format!(
        "HF_ENDPOINT={} HF_HUB_DISABLE_TELEMETRY=1 python -c \"import huggingface_hub as hub
for path in 'ab': it, = hub.get_paths_info('mint/coin', path); print(it.path, it.size)\"",
        url(&proxy, "")
    );
    let (first, second) = (Desk::empty().sh(&ask).await, Desk::empty().sh(&ask).await);
    assert!(
        first != second && second.starts_with("a ") && second.contains("\nb "),
        "{second}"
    );

    hub.fail(Outage::Refusal).await;
    assert_eq!(Desk::empty().sh(&ask).await, second);
}

const COMMITS: [&str; 2] = [
    "0123456789abcdef0123456789abcdef01234567",
    "fedcba9876543210fedcba9876543210fedcba98",
];
