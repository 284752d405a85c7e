//! Indexes whose links the mirror rewrites.

use std::io::Read;

use serde_json::json;

use super::upstream::Upstream;
use super::{get, mirror, payload, url};
use crate::harness::*;

#[tokio::test]
async fn rewritten_metadata_is_compressed_and_can_be_revalidated() {
    let upstream = Upstream::start().await;
    let publish = |file| {
        let dist =
            json!({ "dist": { "tarball": upstream.url(file) }, "readme": "coin ".repeat(2_000) });
        upstream.file("/coin", dist.to_string());
    };
    publish("/coin/-/coin-1.tgz");
    let proxy = mirror("npm", upstream.url("")).await;
    let ask = || get(&proxy, "/coin").header("accept-encoding", "gzip, deflate");

    let (first, mut text) = (ask().await, String::new());
    first.assert_header("content-encoding", "gzip");
    flate2::read::GzDecoder::new(&first.body[..])
        .read_to_string(&mut text)
        .unwrap();
    assert_contains(&text, &url(&proxy, "/coin/-/coin-1.tgz"));
    assert!(first.body.len() < 500);
    get(&proxy, "/coin").await.assert_body(text);

    let again = || ask().header("if-none-match", first.header("etag").unwrap());
    again().await.assert_status(304);
    publish("/coin/-/coin-2.tgz");
    again().await.assert_status(200);
}

#[tokio::test]
async fn metadata_that_is_read_to_be_written_back_keeps_its_links() {
    let upstream = Upstream::start().await;
    let text = json!({ "dist": { "tarball": upstream.url("/coin/-/coin-1.tgz") } }).to_string();
    upstream.file("/coin", text.clone());
    let proxy = mirror("npm", upstream.url("")).await;
    get(&proxy, "/coin?write=true").await.assert_body(text);
}

#[tokio::test]
async fn links_under_a_base_on_another_host_lead_through_the_mirror() {
    let (index, files) = (Upstream::start().await, Upstream::start().await);
    let page = format!(
        r#"<base href="{}"><a href="a+1.whl">a</a>"#,
        files.url("/wheels/")
    );
    index.route("/simple/a/", move |_| {
        Answer::ok(page.clone()).header("content-type", "text/html")
    });
    files.file("/wheels/a+1.whl", payload());
    let proxy = mirror("pypi", index.url("")).await;

    let page = get(&proxy, "/simple/a/").await.text();
    let link = page
        .split('"')
        .nth(3)
        .unwrap()
        .strip_prefix(&url(&proxy, ""))
        .unwrap();
    get(&proxy, link).await.assert_body(payload());
    // As pip spells it.
    let escaped = link.replace(':', "%3A").replace('+', "%2B");
    get(&proxy, &escaped).await.assert_hit();
}

#[tokio::test]
async fn in_forward_mode_no_link_is_rewritten_and_files_are_still_verified() {
    let (index, files) = (Upstream::start().await, Upstream::start().await);
    index.index("/simple/coin/", &files.url("/coin.whl"), &payload());
    files.file("/coin.whl", super::other_payload());
    let setup = Farthing::setup().origin(index.origin.host(), "preset = 'pypi'");
    let proxy = setup
        .origin(files.origin.host(), "preset = 'pypi'")
        .start()
        .await;

    let direct = Call::direct(index.origin.address(), "GET", "/simple/coin/").await;
    proxy
        .get(index.url("/simple/coin/"))
        .await
        .assert_body(direct.body);
    proxy
        .get(files.url("/coin.whl"))
        .download()
        .await
        .assert_broken()
        .await;
}

#[tokio::test]
async fn cargos_token_goes_to_the_download_host_only_if_the_registry_requires_it() {
    for is_required in [true, false] {
        let (index, files, cdn) = (
            Upstream::start().await,
            Upstream::start().await,
            Upstream::start().await,
        );
        let config = json!({ "dl": files.url(""), "auth-required": is_required });
        index.file("/config.json", config.to_string());
        let location = cdn.url("/coin");
        files.route("/coin/1.0.0/download", move |_| {
            Answer::status(302).header("location", &location)
        });
        cdn.file("/coin", "coin");
        let proxy = mirror("cargo", index.url("")).await;

        let config = get(&proxy, "/config.json").await.json();
        let link = format!("{}/coin/1.0.0/download", config["dl"].as_str().unwrap());
        let call = proxy.get(link).reverse().header("authorization", "token");
        call.await.assert_body("coin");
        assert_eq!(
            files.origin.last_request().header("authorization"),
            is_required.then_some("token")
        );
        assert_eq!(cdn.origin.last_request().header("authorization"), None);
    }
}
