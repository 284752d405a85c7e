//! However clients overlap, and whatever the origin does with ranges, a body is fetched once.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::join_all;

use crate::harness::*;

#[tokio::test]
async fn open_ranges_of_a_file_that_is_arriving_share_one_copy() {
    let file = content(megabytes(40));
    for bytes_per_tick in [kilobytes(200), megabytes(40)] {
        let origin = throttled(&file, bytes_per_tick).await;
        let proxy = small_proxy().start().await;
        let from = |start: usize| {
            proxy
                .get(origin.url("/"))
                .header("range", format!("bytes={start}-"))
        };

        let starts = [3, 0, 7, 1, 5, 2, 6, 4].map(|eighth| eighth * megabytes(5));
        let replies = join_all(starts.map(|start| from(start).spawn())).await;
        for (start, reply) in starts.into_iter().zip(replies) {
            reply.assert_status(206).assert_body(&file[start..]);
        }
        assert_one_copy(&origin, &file);
    }
}

#[tokio::test]
async fn a_range_ahead_of_a_stalled_download_is_fetched_by_itself_and_not_again() {
    let file = content(megabytes(40));
    let served = file.clone();
    let origin = Origin::answering(move |request| match request.index {
        0 => Answer::by_hand(),
        _ => Answer::file(request, &served),
    })
    .await;
    let proxy = small_proxy().start().await;

    let whole = proxy.get(origin.url("/")).download();
    let pending = origin.next().await;
    let head = Answer::file(&pending.request, &file).header("content-length", file.len());
    let feed = pending.stream(head);
    feed.send(file.slice(..1000)).await;
    let whole = whole.await;
    let rest = proxy.get(origin.url("/")).header("range", "bytes=5000000-");
    rest.await.assert_body(&file[megabytes(5)..]);

    let (whole, ()) = tokio::join!(whole.finish(), feed.send(file.slice(1000..megabytes(5))));
    whole.assert_body(&file);
    eventually("the first fetch to stop", async || {
        origin.connections_open() < 2
    })
    .await;
    assert_one_copy(&origin, &file);
}

#[tokio::test]
async fn an_origin_that_ignores_ranges_sends_one_copy() {
    let file = content(megabytes(40));
    let parts = || (0..20).map(|part| part * megabytes(2)..(part + 1) * megabytes(2));
    for headers in [
        &[][..],
        &[("etag", "\"1\"")],
        &[("etag", "\"1\""), ("accept-ranges", "bytes")],
    ] {
        for at_once in [true, false] {
            let answer = Answer::fresh(file.clone());
            let answer = (headers.iter()).fold(answer, |it, (name, value)| it.header(name, value));
            let origin = Origin::answering(move |_| answer.clone()).await;
            let proxy = small_proxy().start().await;
            let read = async |part: Range<usize>| {
                let range = format!("bytes={}-{}", part.start, part.end - 1);
                let reply = proxy.get(origin.url("/")).header("range", range).await;
                reply.assert_status(206).assert_body(&file[part]);
            };

            if at_once {
                join_all(parts().rev().map(read)).await;
            } else {
                for part in parts() {
                    read(part).await;
                }
            }
            assert_eq!(origin.requests_seen(), 1, "{headers:?}, at once: {at_once}");
        }
    }
}

#[tokio::test]
async fn a_body_that_always_breaks_and_has_no_ranges_is_tried_twice() {
    let file = content(megabytes(6));
    let origin = Origin::by_hand().await;
    let proxy = small_proxy().start().await;

    let download = proxy.get(origin.url("/")).outcome();
    let breaks = async {
        for sent in [megabytes(3), megabytes(4)] {
            let head = Answer::fresh("").header("etag", "\"1\"");
            let feed = (origin.next().await).stream(head.header("content-length", file.len()));
            feed.send(file.slice(..sent)).await;
            feed.abort().await;
        }
    };
    let (outcome, ()) = tokio::join!(download, breaks);
    assert!(outcome.is_err());
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn a_chunked_body_that_fits_is_stored_for_slower_clients() {
    let file = content(megabytes(40));
    let origin = Origin::by_hand().await;
    let proxy = small_proxy().start().await;
    let download = || proxy.get(origin.url("/")).download();

    let fast = download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    feed.send(file.slice(..1000)).await;
    let (fast, slow) = (fast.await, join_all((0..4).map(|_| download())).await);
    let (fast, ()) = tokio::join!(fast.finish(), async {
        feed.send(file.slice(1000..)).await;
        feed.finish();
    });

    fast.assert_stored().assert_body(&file);
    for download in slow {
        download.finish().await.assert_body(&file);
    }
    proxy.get(origin.url("/")).await.assert_hit();
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn an_endless_body_does_not_empty_a_full_cache() {
    let files = Origin::answering(|request| Answer::file(request, &content(megabytes(1)))).await;
    let stream = Origin::by_hand().await;
    let proxy = small_proxy().policy("lru").start().await;
    for index in 0..70 {
        proxy.get(files.url(&format!("/{index}"))).await;
    }

    let download = proxy.get(stream.url("/")).download();
    let feed = stream.next().await.stream(Answer::fresh(""));
    let (mut download, chunk) = (download.await, content(megabytes(1)));
    for _ in 0..80 {
        tokio::join!(feed.send(chunk.clone()), download.expect(&chunk));
    }
    proxy.get(files.url("/40")).await.assert_hit();
}

fn small_proxy() -> Setup {
    Farthing::with_capacity(mebibytes(64))
}

/// A file server that sends each response `bytes_per_tick` at a time, 50 times a second.
async fn throttled(file: &Bytes, bytes_per_tick: usize) -> Origin {
    let file = file.clone();
    let respond = move |request: http::Request<_>| {
        let (head, body) = Answer::file(&request, &file).into_response().into_parts();
        async move {
            let mut rest = http_body_util::BodyExt::collect(body)
                .await
                .unwrap()
                .to_bytes();
            let (feed, body) = Feed::new();
            let mut response = http::Response::from_parts(head, body);
            (response.headers_mut()).insert("content-length", rest.len().into());
            tokio::spawn(async move {
                while !rest.is_empty()
                    && feed
                        .offer(rest.split_to(bytes_per_tick.min(rest.len())))
                        .await
                {
                    tokio::time::sleep(Duration::from_millis(20)).await;
                }
            });
            response
        }
    };
    Origin::setup().handling(respond).await
}

#[track_caller]
fn assert_one_copy(origin: &Origin, file: &Bytes) {
    assert_within_percent(10, origin.bytes_sent() as f64, file.len() as f64);
}
