//! What a restart or a crash keeps, and what it must not bring back.

use std::fs;

use super::*;

async fn crash(proxy: &mut Farthing) {
    proxy.kill().await;
    proxy.restart().await;
}

#[tokio::test]
async fn every_kind_of_response_outlives_a_crash() {
    let large = content(mebibytes(3) + 5);
    let served = large.clone();
    let origin = Origin::answering(move |request| match request.target.as_str() {
        "/sliced" => Answer::file(request, &served),
        "/whole" => Answer::fresh(served.clone()),
        "/moved" => Answer::status(301)
            .header("location", "/new")
            .cache_control("max-age=600"),
        "/chunked" => Answer::by_hand(),
        _ => Answer::fresh(request.header("x-tier").unwrap().to_owned()).header("vary", "x-tier"),
    })
    .await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    let tier = |proxy: &Farthing, tier| proxy.get(origin.url("/varied")).header("x-tier", tier);

    let chunked = proxy.get(origin.url("/chunked")).spawn();
    origin
        .next()
        .await
        .stream(Answer::fresh(""))
        .send(large.clone())
        .await;
    chunked.await.assert_body(&large);
    for path in ["/sliced", "/whole", "/moved"] {
        proxy.get(origin.url(path)).await.assert_stored();
    }
    for name in ["gold", "iron"] {
        tier(&proxy, name).await.assert_stored();
    }
    written(&proxy).await;
    crash(&mut proxy).await;

    for path in ["/sliced", "/whole", "/chunked"] {
        proxy
            .get(origin.url(path))
            .await
            .assert_hit()
            .assert_body(&large);
    }
    proxy
        .get(origin.url("/moved"))
        .await
        .assert_hit()
        .assert_header("location", "/new");
    for name in ["gold", "iron"] {
        tier(&proxy, name).await.assert_hit().assert_body(name);
    }
    assert_eq!(origin.requests_seen(), 6);
}

#[tokio::test]
async fn popularity_outlives_a_crash() {
    let origin = files_of(kilobytes(500)).await;
    let mut proxy = disk_only(megabytes(3)).start().await;
    for _ in 0..20 {
        proxy.get(origin.url("/popular")).await;
    }
    for index in 0..3 {
        proxy
            .get(origin.url(&format!("/{index}")))
            .await
            .assert_stored();
    }
    written(&proxy).await;
    crash(&mut proxy).await;

    for index in (3..15).flat_map(|index| [index; 2]) {
        proxy.get(origin.url(&format!("/{index}"))).await;
    }
    assert!(proxy.metric("farthing_disk_evictions_total").await > 0.0);
    proxy.get(origin.url("/popular")).await.assert_hit();
}

#[tokio::test]
async fn a_crash_during_a_fill_loses_only_what_had_not_arrived() {
    let file = content(mebibytes(4));
    let served = file.clone();
    let origin = Origin::answering(move |request| match request.header("range") {
        Some(_) => Answer::file(request, &served),
        None => Answer::by_hand(),
    })
    .await;
    let mut proxy = disk_only(mebibytes(64)).start().await;

    let download = proxy.get(origin.url("/")).download();
    let pending = origin.next().await;
    let head = Answer::file(&origin.last_request(), &file).body("");
    let feed = pending.stream(head.header("content-length", file.len()));
    let (mut download, half) = (download.await, file.slice(..mebibytes(2) + 100));
    tokio::join!(feed.send(half.clone()), download.expect(&half));
    written(&proxy).await;
    crash(&mut proxy).await;

    proxy
        .get(origin.url("/"))
        .await
        .assert_forwarded("partial")
        .assert_body(&file);
    assert_eq!(
        origin.last_request().header("range"),
        Some("bytes=2097152-4194303")
    );
}

#[tokio::test]
async fn part_of_a_body_of_unknown_length_is_not_taken_for_the_whole() {
    let origin = Origin::by_hand().await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    let download = proxy.get(origin.url("/")).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    let (mut download, part) = (download.await, content(mebibytes(2)));
    tokio::join!(feed.send(part.clone()), download.expect(&part));
    written(&proxy).await;
    crash(&mut proxy).await;

    let again = proxy.get(origin.url("/")).spawn();
    origin.next().await.answer(Answer::fresh("whole"));
    again.await.assert_miss().assert_body("whole");
}

#[tokio::test]
async fn a_purge_outlives_a_crash() {
    let origin = Origin::answering(|request| match request.header("if-none-match") {
        Some(_) => Answer::status(304),
        None => Answer::fresh("x")
            .header("etag", "\"1\"")
            .header("cache-groups", format!("\"{}\"", request.target)),
    })
    .await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    let gone = ["/url", "/prefix/a?b", "/group", "/posted"];
    for path in gone.iter().chain(&["/soft", "/kept"]) {
        proxy.get(origin.url(path)).await.assert_stored();
    }
    written(&proxy).await;

    let [url, prefix, soft] = ["/url", "/prefix/", "/soft"].map(|path| origin.url(path));
    for purge in [
        &[&*url][..],
        &["--prefix", &prefix],
        &["--group", "/group"],
        &["--soft", &soft],
    ] {
        let run = proxy.command(&[&["purge"], purge].concat()).await;
        run.assert_prints("purged 1 response");
    }
    proxy.request("POST", origin.url("/posted")).await;
    crash(&mut proxy).await;

    for path in gone {
        proxy
            .get(origin.url(path))
            .await
            .assert_forwarded("uri-miss");
    }
    proxy.get(soft).await.assert_revalidated();
    proxy.get(origin.url("/kept")).await.assert_hit();
}

#[tokio::test]
async fn the_latest_word_of_the_origin_is_what_comes_back() {
    let origin = Origin::by_hand().await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    let stale = |body, tag| {
        Answer::ok(body)
            .header("etag", tag)
            .cache_control("max-age=0")
    };
    let renewal = Answer::status(304).cache_control("max-age=600");
    for answer in [stale("old", "\"1\""), stale("new", "\"2\""), renewal] {
        let reply = proxy.get(origin.url("/")).spawn();
        origin.next().await.answer(answer);
        reply.await;
    }
    proxy.stop().await;
    proxy.restart().await;

    proxy
        .get(origin.url("/"))
        .await
        .assert_hit()
        .assert_body("new");
    assert_eq!(slices(&proxy.path("state/cache")).len(), 1);
}

#[tokio::test]
async fn credentials_do_not_reach_the_disk() {
    let answer = |_: &Seen| {
        Answer::ok("x")
            .cache_control("public, max-age=60")
            .header("vary", "authorization, cookie")
            .header("set-cookie", "c=secret")
    };
    let origin = Origin::answering(answer).await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    let call = proxy.get(origin.url("/file?signature=secret"));
    call.header("authorization", "Bearer secret")
        .header("cookie", "c=secret")
        .await
        .assert_stored();
    proxy.stop().await;

    let [slice] = &slices(&proxy.path("state/cache"))[..] else {
        panic!("there should be one slice");
    };
    let text = String::from_utf8_lossy(&fs::read(slice).unwrap()).into_owned();
    assert!(
        text.contains("/file?") && !text.contains("secret"),
        "{text}"
    );
}

#[tokio::test]
async fn a_slice_of_format_1_is_served() {
    let setup = disk_only(mebibytes(64));
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("integration/disk/fixture");
    for slice in slices(&fixture) {
        let copy = setup
            .path("state/cache")
            .join(slice.strip_prefix(&fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::copy(slice, copy).unwrap();
    }
    let origin = Origin::answering(|_| Answer::status(500)).await;
    let proxy = setup.upstream("fixture.example", &origin).start().await;

    let reply = proxy.get("http://fixture.example/hello").await;
    reply
        .assert_hit()
        .assert_header("etag", "\"1\"")
        .assert_body("hello, disk\n");
}
