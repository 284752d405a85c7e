//! Many clients, one fetch.

use futures_util::future::join_all;

use crate::harness::*;

#[tokio::test]
async fn clients_share_a_fetch_and_each_gets_its_first_bytes_at_once() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::start().await;

    let first = proxy.get(origin.url("/")).download();
    let feed = origin
        .next()
        .await
        .stream(Answer::fresh("").header("set-cookie", "id=1"));
    feed.send("first ").await;
    let mut downloads = vec![first.await];
    for _ in 1..12 {
        let download = proxy.get(origin.url("/")).download().await;
        download.assert_no_header("set-cookie");
        downloads.push(download);
    }
    for download in &mut downloads {
        download.expect("first ").await;
    }
    feed.send("last").await;
    feed.finish();

    for download in downloads {
        download.finish().await.assert_body("first last");
    }
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_crowd_on_a_cold_url_causes_one_fetch() {
    let origin = Origin::serving("/", megabytes(3)).await;
    let proxy = Farthing::start().await;

    for reply in join_all((0..12).map(|_| proxy.get(origin.url("/")).spawn())).await {
        reply.assert_body(content(megabytes(3)));
    }
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn what_cannot_be_cached_goes_to_the_origin_side_by_side() {
    let origin = Origin::by_hand().await;
    // Were anyone to queue, it would be for longer than the scenario waits.
    let proxy = Farthing::setup()
        .toml("timeouts.join = '10m'")
        .start()
        .await;
    let answer = |pending: Pending| {
        let own = pending.request.index.to_string();
        pending.answer(Answer::ok(own).cache_control("no-store"));
    };
    let crowd = || join_all((0..16).map(|_| proxy.get(origin.url("/")).spawn()));

    // The first answer shows what the URL is like. From then on nobody waits for anybody.
    for answered_first in [1, 0] {
        let replies = crowd();
        for _ in 0..answered_first {
            answer(origin.next().await);
        }
        for pending in join_all((answered_first..16).map(|_| origin.next())).await {
            answer(pending);
        }
        let mut bodies: Vec<_> = replies.await.iter().map(Reply::text).collect();
        bodies.sort();
        bodies.dedup();
        assert_eq!(bodies.len(), 16);
    }
}

#[tokio::test]
async fn those_who_tire_of_waiting_ask_for_themselves_and_take_the_first_answer_that_suits() {
    let origin = Origin::by_hand().await;
    let proxy = Farthing::setup()
        .toml("timeouts.join = '1ms'")
        .start()
        .await;
    let ask = async |path, tier| {
        let call = proxy.get(origin.url(path)).header("x-tier", tier);
        (call.spawn(), origin.next().await)
    };
    let answer = |text: &'static str| Answer::fresh(text).header("vary", "x-tier");

    let (first, slow) = ask("/slow", "gold").await;
    let (second, _never_answered) = ask("/slow", "gold").await;
    let (other, its_own) = ask("/slow", "tin").await;
    slow.answer(answer("gold"));
    first.await.assert_body("gold");
    second.await.assert_body("gold");
    its_own.answer(answer("tin"));
    other.await.assert_body("tin");

    let (_stuck, _never_answered) = ask("/stuck", "gold").await;
    let (second, its_own) = ask("/stuck", "gold").await;
    its_own.answer(answer("gold"));
    second.await.assert_body("gold");
}

#[tokio::test]
async fn a_client_does_not_join_a_fetch_that_is_not_for_it() {
    let origin = Origin::answering(|request| match request.index {
        0 => Answer::by_hand(),
        _ => Answer::ok("own"),
    })
    .await;
    let proxy = Farthing::start().await;
    let get = || proxy.get(origin.url("/"));

    let first = get().header("x-tier", "gold").download();
    let feed = origin
        .next()
        .await
        .stream(Answer::fresh("").header("vary", "x-tier"));
    feed.send("gold").await;
    let first = first.await;

    get().header("x-tier", "tin").await.assert_body("own");
    get()
        .header("x-tier", "gold")
        .header("authorization", "me")
        .await
        .assert_body("own");
    feed.finish();
    first.finish().await.assert_body("gold");
}

#[tokio::test]
async fn a_slow_or_departed_reader_holds_nobody_up() {
    let file = content(mebibytes(24));
    let origin = Origin::by_hand().await;
    let proxy = Farthing::start().await;
    let download = || proxy.get(origin.url("/")).download();

    let departing = download();
    let feed = origin
        .next()
        .await
        .stream(Answer::fresh("").header("content-length", file.len()));
    feed.send(file.slice(..1000)).await;
    let (departing, slow, eager) = (departing.await, download().await, download().await);
    drop(departing);

    let (reply, ()) = tokio::join!(eager.finish(), feed.send(file.slice(1000..)));
    reply.assert_body(&file);
    slow.finish().await.assert_body(&file);
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_body_that_ends_early_breaks_for_every_reader_and_is_never_served_whole() {
    let origin = Origin::answering(|request| match request.index {
        0 => Answer::by_hand(),
        _ => Answer::fresh("the whole"),
    })
    .await;
    let proxy = Farthing::start().await;
    let get = || proxy.get(origin.url("/"));

    let first = get().download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    feed.send("the wh").await;
    let mut downloads = [first.await, get().http2().download().await];
    for download in &mut downloads {
        download.expect("the wh").await;
    }
    feed.abort().await;

    for download in downloads {
        download.assert_broken().await;
    }
    get().await.assert_miss().assert_body("the whole");
}

#[tokio::test]
async fn a_body_larger_than_the_cache_still_reaches_everyone() {
    let file = content(mebibytes(12));
    let origin = Origin::serving("/", file.len()).await;
    let proxy = Farthing::with_capacity(mebibytes(2)).start().await;

    for reply in join_all((0..3).map(|_| proxy.get(origin.url("/")).spawn())).await {
        reply.assert_body(&file);
    }
}
