//! Stale responses: validating them, serving them anyway, and invalidating them.

use futures_util::future::join_all;

use crate::harness::*;

/// A response that has been stale for a few seconds when it arrives.
fn stale(body: &'static str, directives: &str) -> Answer {
    Answer::ok(body)
        .cache_control(&format!("max-age=100, {directives}"))
        .header("age", 105)
        .header("etag", format!("\"{body}\""))
}

#[tokio::test]
async fn a_304_renews_the_stored_response_without_buying_it_again() {
    let origin = Origin::answering(|request| match request.header("if-none-match") {
        Some("\"one\"") => Answer::status(304).header("x-edition", 2),
        _ => stale("one", "public").header("x-edition", 1),
    })
    .await;
    let proxy = Farthing::start().await;
    let get = || proxy.get(origin.url("/"));

    get().await.assert_header("age", "105");
    get()
        .await
        .assert_forwarded("stale")
        .assert_revalidated()
        .assert_status(200)
        .assert_body("one");
    get()
        .await
        .assert_hit()
        .assert_header("x-edition", "2")
        .assert_body("one");
}

#[tokio::test]
async fn a_304_about_another_version_is_followed_by_a_plain_fetch() {
    let origin = Origin::answering(|request| match request.header("if-none-match") {
        Some(_) => Answer::status(304).header("etag", "\"two\""),
        None if request.index == 0 => stale("one", "public"),
        None => Answer::fresh("two"),
    })
    .await;
    let proxy = Farthing::start().await;

    proxy.get(origin.url("/")).await;
    proxy
        .get(origin.url("/"))
        .await
        .assert_status(200)
        .assert_body("two");
}

#[tokio::test]
async fn conditions_and_head_are_answered_from_the_store() {
    let origin = Origin::serving("/", 1000).await;
    let proxy = Farthing::start().await;
    let first = proxy.get(origin.url("/")).await;
    let tag = first.header("etag").unwrap();
    let get = |name, value| proxy.get(origin.url("/")).header(name, value);

    get("if-none-match", tag)
        .await
        .assert_hit()
        .assert_status(304)
        .assert_header("etag", tag);
    get("if-none-match", "\"other\"")
        .await
        .assert_hit()
        .assert_body(content(1000));
    get("if-match", tag).await.assert_hit();
    for head in [
        proxy.request("HEAD", origin.url("/")),
        proxy.request("HEAD", origin.url("/")).http2(),
    ] {
        head.await
            .assert_hit()
            .assert_header("content-length", "1000")
            .assert_body("");
    }
    assert_eq!(origin.requests_seen(), 1);

    get("if-match", "\"other\"")
        .await
        .assert_forwarded("request");
    assert_eq!(origin.last_request().header("if-match"), Some("\"other\""));
}

#[tokio::test]
async fn a_304_or_a_head_on_a_cold_cache_is_never_served_as_the_body() {
    let origin = Origin::serving("/", 1000).await;
    let proxy = Farthing::start().await;

    let head = proxy.request("HEAD", origin.url("/")).await;
    head.assert_header("content-length", "1000");
    let tag = head.header("etag").unwrap();
    proxy
        .get(origin.url("/"))
        .header("if-none-match", tag)
        .await
        .assert_status(304);
    proxy
        .get(origin.url("/"))
        .await
        .assert_status(200)
        .assert_body(content(1000));
}

#[tokio::test]
async fn only_if_cached_never_reaches_the_origin() {
    let origin = Origin::answering(|_| stale("one", "stale-if-error=0")).await;
    let proxy = Farthing::start().await;
    let get = |directives| {
        proxy
            .get(origin.url("/"))
            .header("cache-control", directives)
    };

    get("only-if-cached").await.assert_status(504);
    proxy.get(origin.url("/")).await;
    get("only-if-cached").await.assert_status(504);
    get("only-if-cached, max-stale").await.assert_hit();
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn stale_is_served_at_once_while_one_request_revalidates_it() {
    let origin = Origin::answering(|request| match request.index {
        0 => stale("one", "stale-while-revalidate=3600"),
        _ => Answer::by_hand(),
    })
    .await;
    let proxy = Farthing::start().await;
    let get = || proxy.get(origin.url("/"));

    get().await;
    get()
        .header("range", "bytes=0-0")
        .await
        .assert_hit()
        .assert_body("o");
    for _ in 0..3 {
        get().await.assert_hit().assert_body("one");
    }
    origin.next().await.answer(Answer::fresh("two"));
    eventually("the new version", async || get().await.text() == "two").await;
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn a_response_that_is_being_replaced_is_served_whole_and_never_fetched_as_a_miss() {
    let origin = Origin::answering(|request| {
        Answer::ok(request.index.to_string())
            .cache_control("max-age=100, stale-while-revalidate=3600")
            .header("age", 105)
            .header("etag", format!("\"{}\"", request.index))
    })
    .await;
    let proxy = Farthing::start().await;
    proxy.get(origin.url("/")).await;

    let client = async |_| {
        for _ in 0..200 {
            let reply = proxy.get(origin.url("/")).await;
            reply.assert_header("etag", &format!("\"{}\"", reply.text()));
        }
    };
    join_all((0..8).map(client)).await;
    for request in &origin.requests()[1..] {
        assert!(request.header("if-none-match").is_some(), "{request:?}");
    }
}

#[tokio::test]
async fn stale_hides_an_error_only_if_the_origin_allowed_it() {
    let origin = Origin::answering(|request| match request.header("if-none-match") {
        None => stale("one", &request.target[1..]),
        Some(_) => Answer::status(503).body("sorry"),
    })
    .await;
    let proxy = Farthing::start().await;

    for (path, body) in [
        ("/stale-if-error=3600", "one"),
        ("/stale-if-error=1", "sorry"),
        ("/public", "sorry"),
    ] {
        proxy.get(origin.url(path)).await;
        proxy.get(origin.url(path)).await.assert_body(body);
        proxy.get(origin.url(path)).await.assert_body(body);
    }
}

#[tokio::test]
async fn stale_stands_in_for_an_unreachable_origin_unless_forbidden() {
    let mut origin = Origin::answering(|request| stale("one", &request.target[1..])).await;
    let proxy = Farthing::start().await;
    let strict = [
        "/must-revalidate",
        "/proxy-revalidate",
        "/s-maxage=100",
        "/no-cache",
    ];
    for path in strict.into_iter().chain(["/public"]) {
        proxy.get(origin.url(path)).await.assert_stored();
    }
    origin.stop().await;

    let reply = proxy.get(origin.url("/public")).await;
    reply.assert_status(200).assert_body("one");
    assert!(reply.cache_status("ttl").unwrap().starts_with('-'));
    for path in strict {
        proxy.get(origin.url(path)).await.assert_status(504);
    }
}

#[tokio::test]
async fn a_response_that_turns_private_leaves_the_store() {
    let mut origin = Origin::answering(|request| match request.index {
        0 => stale("one", "public"),
        _ => Answer::status(304).cache_control("private"),
    })
    .await;
    let proxy = Farthing::start().await;

    proxy.get(origin.url("/")).await;
    proxy.get(origin.url("/")).await.assert_body("one");
    origin.stop().await;
    proxy.get(origin.url("/")).await.assert_status(502);
}

#[tokio::test]
async fn a_change_invalidates_its_url_its_locations_and_its_groups() {
    let origin =
        Origin::answering(
            |request| match (request.method.as_str(), request.target.as_str()) {
                ("GET", "/feed") => Answer::fresh("x").header("cache-groups", "\"news\""),
                ("GET", _) => Answer::fresh("x"),
                ("DELETE", _) => Answer::status(403),
                _ => Answer::status(201)
                    .header("location", "/story")
                    .header("content-location", "http://b.example/story")
                    .header("cache-group-invalidation", "\"news\""),
            },
        )
        .await;
    let proxy = Farthing::setup()
        .upstream("*.example", &origin)
        .start()
        .await;
    let changed = [
        "http://a.example/list",
        "http://a.example/story",
        "http://a.example/feed",
    ];
    let spared = [
        "http://a.example/other",
        "http://b.example/story",
        "http://b.example/feed",
    ];
    for url in changed.iter().chain(&spared) {
        proxy.get(url).await.assert_stored();
    }

    proxy.request("DELETE", spared[0]).await.assert_status(403);
    proxy
        .request("POST", changed[0])
        .body("story")
        .await
        .assert_status(201);

    for url in changed {
        proxy.get(url).await.assert_miss();
    }
    for url in spared {
        proxy.get(url).await.assert_hit();
    }
}

#[tokio::test]
async fn a_change_beats_a_fetch_that_began_before_it() {
    let origin = Origin::answering(|request| match request.index {
        0 => Answer::by_hand(),
        _ => Answer::fresh("after"),
    })
    .await;
    let proxy = Farthing::start().await;

    let early = proxy.get(origin.url("/")).spawn();
    let slow = origin.next().await;
    proxy.request("PUT", origin.url("/")).body("after").await;
    slow.answer(Answer::fresh("before"));
    early.await.assert_body("before");

    proxy.get(origin.url("/")).await.assert_body("after");
}
