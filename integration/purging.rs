//! `farthing purge` removes what it is told to, and nothing else.

use crate::harness::*;

#[tokio::test]
async fn a_url_goes_in_all_its_variants_and_spellings() {
    let origin =
        Origin::answering(|_| Answer::fresh("page").header("vary", "accept-language")).await;
    let proxy = Farthing::setup()
        .upstream("shop.example", &origin)
        .start()
        .await;
    let get = |path: &str, language| {
        let url = format!("http://shop.example{path}");
        proxy.get(url).header("accept-language", language)
    };
    for (path, language) in [("/a?x=1&y=%20", "en"), ("/a?x=1&y=%20", "cy"), ("/a", "en")] {
        get(path, language).await.assert_stored();
    }

    let purged = purge(&proxy, &["HTTP://Shop.Example:80/a?x=1&y=%20"]).await;

    assert_eq!(purged, 2);
    get("/a?x=1&y=%20", "en").await.assert_miss();
    get("/a?x=1&y=%20", "cy").await.assert_miss();
    get("/a", "en").await.assert_hit();
}

#[tokio::test]
async fn a_url_or_a_prefix_goes_however_it_is_percent_encoded() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::start().await;
    let stored = ["/%C3%A9%20a", "/%c3%a9%20a", "/é%20a"].map(|path| origin.url(path));
    let (typed, encoded, prefix) = (origin.url("/é a"), &stored[0], origin.url("/é"));
    for arguments in [&[&*typed][..], &[encoded], &["--prefix", &prefix]] {
        for url in &stored {
            proxy.get(url).await.assert_stored();
        }
        assert_eq!(purge(&proxy, arguments).await, 3);
    }
}

#[tokio::test]
async fn explain_and_purge_find_what_a_browser_stored_for_a_typed_url() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::start().await;
    for (typed, stored) in [
        ("/é", "/%C3%A9"),
        ("/a?q=<b>", "/a?q=%3Cb%3E"),
        ("/a b?q=it's", "/a%20b?q=it%27s"),
    ] {
        let (typed, stored) = (origin.url(typed), origin.url(stored));
        proxy.get(&stored).await.assert_stored();
        let explained = proxy.command(&["explain", &typed, "--json"]).await.json();
        assert_eq!(explained["url"], stored);
        assert_eq!(explained["cached"], true);
        assert_eq!(purge(&proxy, &[typed]).await, 1);
    }
}

#[tokio::test]
async fn a_prefix_takes_what_is_under_it_on_that_host() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;
    let under = ["http://a.example/v1/", "http://a.example/v1/deep/er?q"];
    let beside = ["http://a.example/v10/", "http://a.example.example/v1/"];
    for url in under.iter().chain(&beside) {
        proxy.get(url).await.assert_stored();
    }

    assert_eq!(
        purge(&proxy, &["--prefix", "http://a.example/v1/"]).await,
        2
    );

    for url in beside {
        proxy.get(url).await.assert_hit();
    }
    for url in under {
        proxy.get(url).await.assert_miss();
    }
    // A bare host is a whole site, not the start of other hosts' names.
    assert_eq!(purge(&proxy, &["--prefix", "http://a.example"]).await, 3);
    proxy.get(beside[1]).await.assert_hit();
}

#[tokio::test]
async fn a_group_takes_its_members() {
    let origin = Origin::answering(|request| {
        let groups = match request.target.as_str() {
            "/front" => r#""sport", "news""#,
            "/story" => r#""news""#,
            _ => r#""newsletter""#,
        };
        Answer::fresh("page").header("cache-groups", groups)
    })
    .await;
    let proxy = Farthing::start().await;
    for path in ["/front", "/story", "/sign-up"] {
        proxy.get(origin.url(path)).await.assert_stored();
    }

    assert_eq!(purge(&proxy, &["--group", "news"]).await, 2);

    proxy.get(origin.url("/front")).await.assert_miss();
    proxy.get(origin.url("/story")).await.assert_miss();
    proxy.get(origin.url("/sign-up")).await.assert_hit();
}

#[tokio::test]
async fn a_soft_purge_costs_a_validation_and_a_hard_one_the_body() {
    let origin = Origin::serving("/file", SIZE).await;
    let proxy = Farthing::start().await;
    let url = origin.url("/file");
    proxy.get(&url).await.assert_stored();

    assert_eq!(purge(&proxy, &[&url, "--soft"]).await, 1);
    let validated = proxy.get(&url).await;
    validated.assert_revalidated().assert_body(content(SIZE));
    proxy.get(&url).await.assert_hit();

    assert_eq!(purge(&proxy, &[&url]).await, 1);
    assert_eq!(proxy.metric("farthing_store_bytes").await, 0.0);
    proxy.get(&url).await.assert_forwarded("uri-miss");
    assert_within_percent(2, origin.bytes_sent() as f64, 2.0 * SIZE as f64);
}

#[tokio::test]
async fn a_purge_beats_a_fetch_that_has_no_answer_yet() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::start().await;

    for selection in selections(&origin) {
        let url = origin.url("/page");
        let early = proxy.get(&url).spawn();
        let unanswered = origin.next().await;

        purge(&proxy, &selection).await;
        unanswered.answer(news("old"));

        early.await.assert_body("old");
        assert_is_purged(&proxy, &origin).await;
    }
}

#[tokio::test]
async fn a_purge_beats_a_body_that_is_still_arriving() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::start().await;

    for selection in selections(&origin) {
        let early = proxy.get(origin.url("/page")).download();
        let feed = origin.next().await.stream(news(""));
        feed.send("old ").await;
        let mut early = early.await;
        early.expect("old ").await;

        purge(&proxy, &selection).await;
        feed.send("news").await;
        feed.finish();

        early.finish().await.assert_body("old news");
        assert_is_purged(&proxy, &origin).await;
    }
}

#[tokio::test]
async fn who_asks_after_a_purge_does_not_join_the_fetch_from_before_it() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup()
        .toml("timeouts.join = '10m'")
        .start()
        .await;
    let url = origin.url("/page");
    let early = proxy.get(&url).spawn();
    let unanswered = origin.next().await;

    purge(&proxy, &[&url]).await;
    let late = proxy.get(&url).spawn();
    origin.next().await.answer(news("new"));
    late.await.assert_body("new");
    unanswered.answer(news("old"));
    early.await.assert_body("old");

    proxy.get(&url).await.assert_hit().assert_body("new");
}

#[tokio::test]
async fn a_purge_beats_a_validation_from_before_it() {
    let origin = Origin::answering(|request| match request.header("if-none-match") {
        Some(_) => Answer::by_hand(),
        None => news("old")
            .cache_control("max-age=0")
            .header("etag", "\"1\""),
    })
    .await;
    let proxy = Farthing::start().await;
    let url = origin.url("/page");

    for selection in selections(&origin) {
        proxy.get(&url).await.assert_stored();
        let validated = proxy.get(&url).spawn();
        let validation = origin.next().await;

        purge(&proxy, &selection).await;
        validation.answer(Answer::status(304).cache_control("max-age=3600"));

        validated.await.assert_body("old");
        assert_is_purged(&proxy, &origin).await;
    }
}

#[tokio::test]
async fn purge_needs_one_selection_and_says_when_it_found_nothing() {
    let proxy = Farthing::start().await;
    let url = "http://shop.example/";

    let nothing = proxy.command(&["purge", url]).await;
    nothing.assert_success().assert_prints("purged 0");
    for wrong in [
        &["purge"][..],
        &["purge", url, "--group", "news"],
        &["purge", "ftp://a"],
    ] {
        proxy.command(wrong).await.assert_exit(2);
    }
}

/// Every way to purge `/page`, which is in the group `news`.
fn selections(origin: &Origin) -> Vec<Vec<String>> {
    let hard = [
        origin.url("/page"),
        format!("--prefix={}", origin.url("/pa")),
        "--group=news".into(),
    ];
    let both = |selection: String| [vec![selection.clone()], vec![selection, "--soft".into()]];
    hard.into_iter().flat_map(both).collect()
}

fn news(body: &'static str) -> Answer {
    Answer::fresh(body).header("cache-groups", "\"news\"")
}

/// Asserts that `/page` cannot be served without the origin, and leaves it out of the cache.
async fn assert_is_purged(proxy: &Farthing, origin: &Origin) {
    let url = origin.url("/page");
    let from_cache = proxy.get(&url).header("cache-control", "only-if-cached");
    from_cache.await.assert_status(504);
    purge(proxy, &[&url]).await;
}

/// How many responses were purged.
async fn purge(proxy: &Farthing, arguments: &[impl AsRef<str>]) -> u64 {
    let mut command = vec!["purge", "--json"];
    command.extend(arguments.iter().map(AsRef::as_ref));
    let report = proxy.command(&command).await.json();
    report["purged"].as_u64().unwrap()
}

const SIZE: usize = kilobytes(100);
