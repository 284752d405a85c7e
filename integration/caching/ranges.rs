//! Ranges, and large bodies held as slices.

use std::ops::Range;

use bytes::Bytes;

use crate::harness::*;

fn get_range(proxy: &Farthing, origin: &Origin, range: &Range<usize>) -> Call {
    let field = format!("bytes={}-{}", range.start, range.end - 1);
    proxy.get(origin.url("/")).header("range", field)
}

fn mebibytes_sent(origin: &Origin) -> f64 {
    origin.bytes_sent() as f64 / mebibytes(1) as f64
}

#[tokio::test]
async fn a_stored_body_answers_any_range() {
    let file = content(1000);
    let origin = Origin::serving("/", 1000).await;
    let proxy = Farthing::start().await;
    let get = |range| proxy.get(origin.url("/")).header("range", range);
    let whole = proxy.get(origin.url("/")).await;

    let end = get("bytes=-10").await;
    end.assert_status(206)
        .assert_header("content-range", "bytes 990-999/1000")
        .assert_body(&file[990..]);
    get("bytes=1000-")
        .await
        .assert_status(416)
        .assert_header("content-range", "bytes */1000");
    get("bytes=9-0").await.assert_status(200).assert_body(&file);
    get("bytes=0-9")
        .header("if-range", "\"other\"")
        .await
        .assert_body(&file);
    get("bytes=0-9")
        .header("if-range", whole.header("etag").unwrap())
        .await
        .assert_body(&file[..10]);

    let several = get("bytes=500-509,0-9").await;
    assert_contains(
        several.header("content-type").unwrap(),
        "multipart/byteranges",
    );
    for first in [500, 0] {
        let head = format!("bytes {first}-{}/1000\r\n\r\n", first + 9);
        let part = [head.as_bytes(), &file[first..first + 10], b"\r\n--"].concat();
        assert!(several.body.windows(part.len()).any(|bytes| bytes == part));
    }
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_cold_cache_answers_any_range() {
    let file = content(mebibytes(5) + 7);
    let length = file.len();
    let served = file.clone();
    let origin = Origin::answering(move |request| Answer::file(request, &served)).await;
    let proxy = Farthing::start().await;
    let get = |range: &str| {
        proxy
            .get(origin.url(&format!("/{range}")))
            .header("range", format!("bytes={range}"))
    };

    for (range, bytes) in [
        ("0-0", 0..1),
        ("0-", 0..length),
        ("-10", length - 10..length),
        ("-99999999", 0..length),
        ("1048575-3145728", 1_048_575..3_145_729),
        ("5000000-18446744073709551615", 5_000_000..length),
    ] {
        get(range)
            .await
            .assert_status(206)
            .assert_body(&file[bytes.clone()]);
        get(range).await.assert_hit().assert_body(&file[bytes]);
    }
    for beyond in [length as u64, u64::MAX] {
        get(&format!("{beyond}-")).await.assert_status(416);
    }
    get("1-2")
        .header("if-range", "\"other\"")
        .await
        .assert_status(200)
        .assert_body(&file);
}

#[tokio::test]
async fn a_small_range_of_a_large_file_buys_little_and_only_once() {
    let file = content(mebibytes(40));
    let origin = Origin::serving("/", file.len()).await;
    let proxy = Farthing::start().await;
    let middle = 20_000_000..20_000_100;

    for _ in 0..2 {
        get_range(&proxy, &origin, &middle)
            .await
            .assert_status(206)
            .assert_body(&file[middle.clone()]);
    }
    assert_eq!(origin.requests_seen(), 1);
    assert!(mebibytes_sent(&origin) <= 4.0);
}

#[tokio::test]
async fn the_whole_is_put_together_from_held_slices_and_the_gaps() {
    let file = content(mebibytes(12));
    let origin = Origin::serving("/", file.len()).await;
    let proxy = Farthing::start().await;

    for part in [mebibytes(2)..mebibytes(5), mebibytes(8)..mebibytes(11)] {
        get_range(&proxy, &origin, &part)
            .await
            .assert_body(&file[part]);
    }
    proxy
        .get(origin.url("/"))
        .await
        .assert_status(200)
        .assert_body(&file);
    proxy
        .get(origin.url("/"))
        .await
        .assert_hit()
        .assert_body(&file);
    assert_within_percent(1, mebibytes_sent(&origin), 12.0);
}

#[tokio::test]
async fn an_interrupted_download_resumes_from_what_is_held() {
    let file = content(mebibytes(6));
    let held = mebibytes(4) + 5;
    let proxy = Farthing::start().await;

    for client_stays in [true, false] {
        let served = file.clone();
        let origin = Origin::answering(move |request| match request.index {
            0 => Answer::by_hand(),
            _ => Answer::file(request, &served),
        })
        .await;
        let download = proxy.get(origin.url("/")).download();
        let pending = origin.next().await;
        let head = Answer::file(&pending.request, &file).header("content-length", file.len());
        let feed = pending.stream(head);
        feed.send(file.slice(..held)).await;
        let mut download = download.await;
        download.expect(&file[..held]).await;

        let download = client_stays.then_some(download);
        feed.abort().await;
        if let Some(download) = download {
            download.finish().await.assert_body(&file);
        }
        proxy
            .get(origin.url("/"))
            .await
            .assert_status(200)
            .assert_body(&file);

        let requests = origin.requests();
        assert_contains(
            requests[1].header("range").unwrap(),
            &format!("bytes={held}-"),
        );
        assert!(
            requests[1..]
                .iter()
                .all(|later| later.header("if-range").is_some())
        );
    }
}

#[tokio::test]
async fn a_new_part_updates_the_stored_fields_unless_its_request_forbids_storing() {
    let origin = Origin::answering(|request| {
        Answer::file(request, &content(mebibytes(3))).header("x-request", request.index)
    })
    .await;
    let proxy = Farthing::start().await;
    let part = |slice| get_range(&proxy, &origin, &(mebibytes(slice)..mebibytes(slice) + 10));

    part(0).await;
    part(1).await.assert_forwarded("partial");
    part(2)
        .header("cache-control", "no-store")
        .await
        .assert_not_stored();
    part(0).await.assert_hit().assert_header("x-request", "1");
    part(2).await.assert_miss();
}

#[tokio::test]
async fn an_abandoned_download_stops_being_bought() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::start().await;

    let download = proxy.get(origin.url("/")).download();
    let head = Answer::fresh("")
        .header("etag", "\"1\"")
        .header("content-length", mebibytes(100));
    let feed = origin.next().await.stream(head);
    feed.send("start").await;
    drop(download.await);

    let piece = content(kilobytes(100));
    while feed.offer(piece.clone()).await {
        assert!(mebibytes_sent(&origin) < 50.0);
    }
}

#[tokio::test]
async fn slices_of_two_versions_never_meet() {
    let size = mebibytes(6);
    type Serve = fn(&Seen, &Bytes) -> Answer;
    let honest: Serve = |request, file| Answer::file(request, file);
    let deaf_to_if_range: Serve = |request, file| {
        let mut request = request.clone();
        request.headers.remove("if-range");
        Answer::file(&request, file)
    };
    let without_validator: Serve = |request, file| Answer::file(request, file).without("etag");
    let proxy = Farthing::start().await;

    for serve in [honest, deaf_to_if_range, without_validator] {
        let versions = [Bytes::from(vec![b'a'; size]), vec![b'b'; size].into()];
        let new = versions[1].clone();
        let origin =
            Origin::answering(move |request| serve(request, &versions[request.index.min(1)])).await;

        get_range(&proxy, &origin, &(0..10))
            .await
            .assert_body("aaaaaaaaaa");
        // The change may come to light when the old first slice has been sent. Then the
        // transfer must break, and the next must succeed.
        if let Ok(reply) = proxy.get(origin.url("/")).outcome().await {
            reply.assert_body(&new);
        }
        proxy.get(origin.url("/")).await.assert_body(&new);
    }
}

#[tokio::test]
async fn an_origin_without_ranges_still_yields_the_range() {
    let file = content(mebibytes(3));
    let served = file.clone();
    let origin =
        Origin::answering(move |_| Answer::fresh(served.clone()).header("etag", "\"1\"")).await;
    let proxy = Farthing::start().await;

    for part in [2_000_000..2_000_100, 5..10, 3_000_000..3_000_001] {
        get_range(&proxy, &origin, &part)
            .await
            .assert_status(206)
            .assert_body(&file[part]);
    }
    proxy.get(origin.url("/")).await.assert_body(&file);
}

#[tokio::test]
async fn a_range_of_what_cannot_be_stored_is_the_range_that_was_asked_for() {
    let file = content(mebibytes(3));
    let served = file.clone();
    let origin =
        Origin::answering(move |request| Answer::file(request, &served).cache_control("private"))
            .await;
    let proxy = Farthing::start().await;

    for part in [1_500_000..1_500_100, 5..10] {
        let span = format!("bytes {}-{}/{}", part.start, part.end - 1, file.len());
        get_range(&proxy, &origin, &part)
            .await
            .assert_header("content-range", &span)
            .assert_body(&file[part]);
    }
}

#[tokio::test]
async fn a_signed_range_goes_upstream_unchanged() {
    let origin = Origin::serving("/", mebibytes(3)).await;
    let proxy = Farthing::start().await;

    let signature = "AWS4-HMAC-SHA256 SignedHeaders=host;range, Signature=0";
    get_range(&proxy, &origin, &(5..10))
        .header("authorization", signature)
        .await
        .assert_status(206);
    assert_eq!(origin.requests()[0].header("range"), Some("bytes=5-9"));
}

#[tokio::test]
async fn an_origin_that_caps_its_ranges_still_yields_the_whole() {
    let file = content(mebibytes(3));
    let served = file.clone();
    let origin = Origin::answering(move |request| {
        let mut request = request.clone();
        if let Some(range) = request.header("range") {
            let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
            let [first, last] = [first, last].map(|text| text.parse().unwrap_or(usize::MAX));
            let capped = format!("bytes={first}-{}", last.min(first + kilobytes(700)));
            request.headers.insert("range", capped.try_into().unwrap());
        }
        Answer::file(&request, &served)
    })
    .await;
    let proxy = Farthing::start().await;

    get_range(&proxy, &origin, &(0..10))
        .await
        .assert_body(&file[..10]);
    proxy
        .get(origin.url("/"))
        .await
        .assert_status(200)
        .assert_body(&file);
}

#[tokio::test]
async fn the_parts_of_one_response_are_never_of_two_versions() {
    let size = mebibytes(12);
    let origin = Origin::answering(move |request| {
        let mut body = vec![b'a'; size];
        (body[0], body[size - 1]) = (request.index as u8, request.index as u8);
        Answer::fresh(body)
    })
    .await;
    let proxy = Farthing::with_capacity(mebibytes(16))
        .policy("lru")
        .start()
        .await;
    proxy.get(origin.url("/")).await.assert_stored();

    let parts = proxy
        .get(origin.url("/"))
        .header("range", "bytes=0-99,1000000-");
    let stalled = parts.download().await;
    proxy.get(origin.url("/evicts-it")).await.assert_stored();

    stalled.assert_broken().await;
}
