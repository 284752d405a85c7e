//! A model hub.

use super::{assert_bought_once, get, mirror, payload, sha256, url};
use crate::harness::*;

#[tokio::test]
async fn a_model_is_bought_once_and_the_hubs_fields_reach_every_client() {
    let store = Origin::answering(|request| Answer::file(request, &payload())).await;
    let (signed, tag) = (store.url("/blob?signature="), sha256(&payload()));
    let hub = Origin::answering(move |request| {
        if !request.target.contains("/resolve/") {
            return Answer::status(404);
        }
        Answer::status(302)
            .header("location", format!("{signed}{}", request.index))
            .header("x-repo-commit", COMMIT)
            .header("x-linked-etag", format!("\"{tag}\""))
            .header("x-linked-size", payload().len())
            .header("x-xet-hash", "00")
    })
    .await;
    let proxy = mirror("huggingface", hub.url("")).await;

    let download = format!(
        "HF_ENDPOINT={} HF_HUB_DISABLE_TELEMETRY=1 python -c \"import huggingface_hub as hub
hub.hf_hub_download('mint/coin', 'model.bin', local_dir='.')\"",
        url(&proxy, "")
    );
    assert_bought_once(&proxy, &download, "model.bin").await;

    for _ in 0..2 {
        get(&proxy, &format!("/mint/coin/resolve/{COMMIT}/other.bin"))
            .await
            .assert_body(payload())
            .assert_header("x-repo-commit", COMMIT)
            .assert_header("x-linked-size", &payload().len().to_string())
            .assert_no_header("x-xet-hash");
    }
    assert_eq!(store.requests_seen(), 2);
}

const COMMIT: &str = "0123456789abcdef0123456789abcdef01234567";
