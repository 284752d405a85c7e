//! What the first release stored: used again, but only after a check.
//!
//! Each entry is made by an origin with no preset, whose upstream sends the headers that that
//! release's presets added. So it has that release's key, which is the URL as it was spelt.

use bytes::Bytes;

use super::upstream::{Outage, Upstream};
use super::{get, other_payload, payload, sha256};
use crate::harness::*;

/// A mirror that has `stored` under `path`, kept for ten years unless it is in a bucket.
async fn upgraded(upstream: &Upstream, preset: &str, path: &str, stored: Answer) -> Farthing {
    let directives = match preset {
        "s3" => "public, max-age=0, stale-if-error=604800",
        _ => "public, immutable, max-age=315360000",
    };
    let stored = stored.header("cdn-cache-control", directives);
    upstream.route(
        &path.split('?').next().unwrap().replace("%2b", "+"),
        move |_| stored.clone().header("etag", "\"1\""),
    );
    let proxy = Farthing::setup()
        .upstream("127.0.0.1", &upstream.origin)
        .start()
        .await;
    get(&proxy, path).await.assert_stored();
    proxy.edit_config("upstream =", &format!("preset = '{preset}'\nupstream ="));
    assert_contains(&proxy.reload().await, "config reloaded");
    proxy
}

#[tokio::test]
async fn a_file_under_another_spelling_is_checked_once_and_not_fetched_again() {
    let upstream = Upstream::start().await;
    let proxy = upgraded(&upstream, "pypi", "/a%2b1.whl", Answer::ok(payload())).await;
    get(&proxy, "/a%2b1.whl")
        .await
        .assert_revalidated()
        .assert_body(payload());
    get(&proxy, "/a%2b1.whl").await.assert_hit();
    assert_eq!(upstream.downloads(), 1);
}

#[tokio::test]
async fn an_object_under_a_parameter_that_is_now_ignored_is_revalidated() {
    let upstream = Upstream::start().await;
    let proxy = upgraded(
        &upstream,
        "s3",
        "/a/b?x-id=GetObject",
        Answer::ok(payload()),
    )
    .await;
    get(&proxy, "/a/b?x-id=GetObject")
        .await
        .assert_revalidated()
        .assert_body(payload());
}

#[tokio::test]
async fn an_object_with_a_checksum_appended_is_found_by_its_length_alone() {
    let with_checksum = [&payload()[..], &md5::compute(payload()).0].concat();
    for (stored, downloads) in [(payload(), 1), (with_checksum.into(), 2)] {
        for signed in ["host", "host;range"] {
            let upstream = Upstream::start().await;
            let proxy = upgraded(&upstream, "s3", "/a/b", Answer::ok(stored.clone())).await;
            upstream.route("/a/b", |request| match request.header("if-none-match") {
                Some("\"1\"") => Answer::status(304),
                _ => Answer::file(request, &payload())
                    .without("etag")
                    .header("etag", "\"1\""),
            });
            let signature = format!("AWS4-HMAC-SHA256 SignedHeaders={signed}, Signature=00");
            let read = || get(&proxy, "/a/b").header("authorization", &signature);
            (read().header("range", "bytes=-20").await)
                .assert_body(&payload()[payload().len() - 20..]);
            (read().await.assert_body(payload())).assert_no_header("farthing-length-checked");

            read().await.assert_revalidated();
            assert_eq!(upstream.origin.last_request().header("range"), None);
            assert_eq!(upstream.downloads(), downloads);
        }
    }
}

#[tokio::test]
async fn a_notice_that_was_kept_as_a_wheel_is_not_served_even_in_an_outage() {
    let notice = Answer::ok("Back soon").header("content-type", "text/html");
    let mut upstream = Upstream::start().await;
    let proxy = upgraded(&upstream, "pypi", "/a.whl", notice).await;
    upstream.fail(Outage::Status(503)).await;
    get(&proxy, "/a.whl").await.assert_status(503);
}

#[tokio::test]
async fn weights_under_their_url_are_hashed_and_then_shared_or_replaced() {
    let path = "/a/b/resolve/0123456789012345678901234567890123456789/model.bin";
    for (stored, downloads) in [(payload(), 1), (other_payload(), 2), (Bytes::from("{}"), 1)] {
        let upstream = Upstream::start().await;
        let described = |answer: Answer| {
            (answer.header("x-linked-etag", sha256(&payload())))
                .header("x-linked-size", payload().len())
        };
        let proxy = upgraded(
            &upstream,
            "huggingface",
            path,
            described(Answer::ok(stored)),
        )
        .await;
        for path in [path, "/a/b/resolve/main/model.bin"] {
            upstream.route(path, move |request| {
                described(Answer::file(request, &payload()))
            });
            get(&proxy, path).await.assert_body(payload());
        }
        assert_eq!(upstream.downloads(), downloads);
    }
}
