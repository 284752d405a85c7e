//! Which clients may be given one stored response.

use crate::harness::*;

#[tokio::test]
async fn a_stored_coding_serves_every_client_that_accepts_it() {
    let origin = Origin::answering(|request| {
        let answer = match request.header("accept-encoding") {
            Some(offer) if offer.contains("gzip") => {
                Answer::fresh("squeezed").header("content-encoding", "gzip")
            }
            _ => Answer::fresh("plain"),
        };
        answer.header("vary", "Accept-Encoding")
    })
    .await;
    let proxy = Farthing::start().await;
    let offering = |codings| {
        proxy
            .get(origin.url("/"))
            .header("accept-encoding", codings)
    };

    for codings in ["gzip, br", "br, gzip", "gzip, deflate, br, zstd"] {
        offering(codings).await.assert_body("squeezed");
    }
    assert_eq!(origin.requests_seen(), 1);

    proxy
        .get(origin.url("/"))
        .await
        .assert_forwarded("vary-miss")
        .assert_body("plain");
    offering("identity").await.assert_hit().assert_body("plain");
    offering("gzip").await.assert_hit().assert_body("squeezed");
}

#[tokio::test]
async fn variants_are_kept_apart_and_bounded() {
    let origin = Origin::answering(|request| {
        Answer::fresh(request.header("accept").unwrap().to_owned()).header("vary", "accept")
    })
    .await;
    let proxy = Farthing::setup().toml("limits.variants = 2").start().await;
    let accepting = |kind| proxy.get(origin.url("/")).header("accept", kind);

    for kind in ["a/short", "a/full"] {
        accepting(kind).await.assert_miss().assert_body(kind);
    }
    for kind in ["a/short", "a/full"] {
        accepting(kind).await.assert_hit().assert_body(kind);
    }
    accepting("a/third").await.assert_miss();

    let mut held = 0;
    for kind in ["a/short", "a/full", "a/third"] {
        held += usize::from(
            accepting(kind)
                .header("cache-control", "only-if-cached")
                .await
                .is_hit(),
        );
    }
    assert_eq!(held, 2);
}

#[tokio::test]
async fn only_the_client_that_caused_a_fetch_gets_its_cookie() {
    let origin = Origin::answering(|request| {
        Answer::file(request, &"page".into()).header("set-cookie", format!("id={}", request.index))
    })
    .await;
    let proxy = Farthing::start().await;
    let get = || proxy.get(origin.url("/"));

    get().await.assert_header("set-cookie", "id=0");
    get().await.assert_hit().assert_no_header("set-cookie");

    let reload = get().header("cache-control", "no-cache").await;
    reload
        .assert_revalidated()
        .assert_header("set-cookie", "id=1")
        .assert_body("page");
    get().await.assert_hit().assert_no_header("set-cookie");
}

#[tokio::test]
async fn what_credentials_fetched_is_shared_only_if_the_origin_says_so() {
    let origin = Origin::answering(|request| {
        let answer = Answer::fresh(
            request
                .header("authorization")
                .unwrap_or("nobody")
                .to_owned(),
        );
        match request.target.as_str() {
            "/public" => answer.cache_control("max-age=3600, public"),
            _ => answer,
        }
    })
    .await;
    let proxy = Farthing::start().await;
    let as_owner = |path| proxy.get(origin.url(path)).header("authorization", "owner");

    as_owner("/account")
        .await
        .assert_not_stored()
        .assert_detail("authorization");
    proxy
        .get(origin.url("/account"))
        .await
        .assert_miss()
        .assert_body("nobody");
    // Nor is the owner given the anonymous page, which stays for others.
    as_owner("/account").await.assert_body("owner");
    proxy
        .get(origin.url("/account"))
        .await
        .assert_hit()
        .assert_body("nobody");

    as_owner("/public").await.assert_stored();
    proxy.get(origin.url("/public")).await.assert_hit();
}

#[tokio::test]
async fn a_miss_says_why_it_was_not_stored() {
    let origin = Origin::answering(|request| match request.target.as_str() {
        "/no-lifetime" => Answer::ok("x"),
        "/vary-star" => Answer::fresh("x").header("vary", "*"),
        "/status" => Answer::status(500),
        directive => Answer::ok("x").cache_control(&format!("max-age=60, {}", &directive[1..])),
    })
    .await;
    let proxy = Farthing::start().await;

    for reason in ["no-store", "private", "no-lifetime", "vary-star", "status"].repeat(2) {
        let reply = proxy.get(origin.url(&format!("/{reason}"))).await;
        reply.assert_not_stored().assert_detail(reason);
    }
}

#[tokio::test]
async fn one_url_is_one_object_however_it_is_asked_for() {
    let origin = Origin::serving("/x", 10).await;
    let proxy = Farthing::setup()
        .upstream("*.example", &origin)
        .start()
        .await;

    proxy.get("http://a.example/x").await.assert_miss();
    proxy
        .get("http://A.Example.:80/x")
        .reverse()
        .await
        .assert_hit();
    proxy.get("http://a.example/x").http2().await.assert_hit();
    proxy.get("http://b.example/x").await.assert_miss();
}

#[tokio::test]
async fn a_false_host_cannot_plant_a_response_under_another_url() {
    let origin = Origin::answering(|request| Answer::fresh(request.host.clone())).await;
    let proxy = Farthing::setup()
        .upstream("*.example", &origin)
        .start()
        .await;

    proxy
        .get("http://a.example/")
        .header("host", "b.example")
        .await
        .assert_body("a.example");
    proxy
        .get("http://b.example/")
        .await
        .assert_miss()
        .assert_body("b.example");
}

#[tokio::test]
async fn the_answer_to_a_get_with_content_is_not_shared() {
    let origin = Origin::answering(|request| Answer::fresh(request.body.clone())).await;
    let proxy = Farthing::start().await;

    proxy
        .get(origin.url("/"))
        .body("query")
        .await
        .assert_not_stored()
        .assert_body("query");
    proxy
        .get(origin.url("/"))
        .await
        .assert_miss()
        .assert_body("");
    proxy
        .get(origin.url("/"))
        .body("other")
        .await
        .assert_body("other");
}

#[tokio::test]
async fn a_field_that_the_origin_never_saw_selects_no_variant() {
    let origin = Origin::answering(|request| {
        Answer::fresh(request.header("x-tier").unwrap_or("none").to_owned())
            .header("vary", "x-tier")
    })
    .await;
    let proxy = Farthing::start().await;
    let gold = || proxy.get(origin.url("/")).header("x-tier", "gold");

    gold()
        .header("connection", "x-tier")
        .await
        .assert_body("none");
    gold().await.assert_body("gold");
}

#[tokio::test]
async fn cdn_cache_control_binds_only_the_origins_own_proxy() {
    let origin = Origin::answering(|_| {
        Answer::ok("x")
            .cache_control("no-store")
            .header("cdn-cache-control", "max-age=60")
    })
    .await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .start()
        .await;

    proxy.get("http://a.example/").await.assert_stored();
    proxy.get(origin.url("/")).await.assert_not_stored();
}
