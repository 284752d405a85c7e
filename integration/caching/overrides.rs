//! What an operator can lay over an origin's headers.

use crate::harness::*;

/// An origin that takes its `Cache-Control` from the path, and a proxy with these keys for it.
async fn overridden(keys: &str) -> (Origin, Farthing) {
    let origin = Origin::answering(|request| {
        Answer::ok(request.target.clone()).cache_control(&request.target[1..])
    })
    .await;
    let proxy = Farthing::setup().origin(origin.host(), keys).start().await;
    (origin, proxy)
}

async fn is_kept(proxy: &Farthing, url: String) -> bool {
    proxy.get(&url).await.assert_miss();
    proxy.get(&url).await.is_hit()
}

#[tokio::test]
async fn a_default_lifetime_applies_where_the_origin_states_none() {
    let (origin, proxy) = overridden("default_lifetime = '1h'").await;
    assert!(is_kept(&proxy, origin.url("/silent")).await);
    assert!(!is_kept(&proxy, origin.url("/max-age=0")).await);
}

#[tokio::test]
async fn a_forced_lifetime_overrules_all_but_privacy() {
    let (origin, proxy) = overridden("force_lifetime = '1h'").await;
    for (path, kept) in [
        ("/max-age=0", true),
        ("/no-cache", true),
        ("/private", false),
        ("/no-store", false),
    ] {
        assert_eq!(is_kept(&proxy, origin.url(path)).await, kept, "{path}");
    }
}

#[tokio::test]
async fn ignored_parameters_reach_the_origin_but_not_the_key() {
    let (origin, proxy) = overridden("ignore_query = ['utm_*']\ndefault_lifetime = '1h'").await;
    proxy
        .get(origin.url("/p?id=1&utm_a=x"))
        .await
        .assert_body("/p?id=1&utm_a=x");
    proxy.get(origin.url("/p?utm_b=y&id=1")).await.assert_hit();
    proxy.get(origin.url("/p?id=2&utm_a=x")).await.assert_miss();
}

#[tokio::test]
async fn a_bypassed_origin_is_always_asked() {
    let (origin, proxy) = overridden("bypass = true").await;
    assert!(!is_kept(&proxy, origin.url("/max-age=60")).await);
    proxy
        .get(origin.url("/max-age=60"))
        .await
        .assert_forwarded("bypass");
}

#[tokio::test]
async fn rewritten_headers_are_what_the_origin_and_the_rules_see() {
    let (origin, proxy) = overridden(
        "request_headers = { set = { X-Key = 'k' }, remove = ['Cookie'] }
         response_headers = { set = { Cache-Control = 'max-age=60' } }",
    )
    .await;
    proxy
        .get(origin.url("/no-store"))
        .header("cookie", "a=1")
        .await;
    let seen = origin.last_request();
    assert_eq!(
        (seen.header("x-key"), seen.header("cookie")),
        (Some("k"), None)
    );
    proxy
        .get(origin.url("/no-store"))
        .await
        .assert_hit()
        .assert_header("cache-control", "max-age=60");
}
