//! What crosses the link when nothing goes wrong.

use super::*;

#[tokio::test]
async fn a_new_version_in_another_folder_crosses_as_a_delta_even_after_both_ends_restart() {
    let [old, new] = [1, 2].map(|version| package(SIZE, version));
    let origin = serving(&[("/a1/tool-1.0.tgz", &old), ("/b2/tool-1.1.tgz", &new)]).await;
    let mut pair = Pair::start("cache.disk = '50MB'").await;
    assert!(pair.get(origin.url("/a1/tool-1.0.tgz"), &old).await > WHOLE);
    for node in [&mut pair.child, &mut pair.parent] {
        node.stop().await;
    }
    for node in [&mut pair.parent, &mut pair.child] {
        node.restart().await;
    }

    assert!(pair.get(origin.url("/b2/tool-1.1.tgz"), &new).await < DELTA);
    let again = pair.child.get(origin.url("/b2/tool-1.1.tgz")).await;
    again.assert_hit().assert_body(&new);
    again.assert_header("content-length", &new.len().to_string());
}

#[tokio::test]
async fn a_changed_document_is_a_delta_against_its_stale_copy() {
    let origin = Origin::answering(|request| {
        let version = request.index.max(1);
        Answer::file(request, &document(SIZE, version)).cache_control("no-cache")
    })
    .await;
    let (pair, url) = (Pair::start("").await, origin.url("/index.json"));
    assert!(pair.get(url.clone(), &document(SIZE, 1)).await < 0.6);
    pair.child.get(&url).await.assert_revalidated();
    for version in [2, 3] {
        assert!(pair.get(url.clone(), &document(SIZE, version)).await < 0.01);
    }
}

#[tokio::test]
async fn random_bytes_grow_by_less_than_one_percent() {
    let (body, pair) = (content(megabytes(1)), Pair::start("").await);
    let origin = serving(&[("/noise", &body)]).await;
    assert!(pair.get(origin.url("/noise"), &body).await < 1.01);
}

#[tokio::test]
async fn clients_that_ask_at_once_share_one_delta_and_a_second_child_gets_it_too() {
    let [old, new] = [1, 2].map(|version| package(SIZE, version));
    let origin = serving(&[("/tool-1.tgz", &old), ("/tool-2.tgz", &new)]).await;
    let pair = Pair::start("").await;
    let second = child_setup("", pair.parent.address()).start().await;
    for child in [&pair.child, &second] {
        child.get(origin.url("/tool-1.tgz")).await.assert_body(&old);
        let before = child.downloaded().await;
        for reply in [0; 5].map(|_| child.get(origin.url("/tool-2.tgz")).spawn()) {
            reply.await.assert_body(&new);
        }
        assert!(child.downloaded().await - before < DELTA * new.len() as f64);
        assert_eq!(child.metric("farthing_link_requests_total").await, 2.0);
    }
}

#[tokio::test]
async fn nothing_is_encoded_while_the_link_is_free_but_what_crosses_then_can_be_a_base() {
    let [old, new] = [1, 2].map(|version| document(SIZE, version));
    let origin = serving(&[("/list-1.txt", &old), ("/list-2.txt", &new)]).await;
    let pair = Pair::start("").await;
    pair.child.edit_config("per_gb = 2.0", "per_gb = 0.0");
    pair.child.reload().await;
    assert!(pair.get(origin.url("/list-1.txt"), &old).await > 1.0);

    // Bytes within an allowance are not free: they use it up.
    pair.child
        .edit_config("per_gb = 0.0", "per_gb = 2.0\nallowance = '50GB'");
    pair.child.reload().await;
    assert!(pair.get(origin.url("/list-2.txt"), &new).await < DELTA);
}

#[tokio::test]
async fn either_end_can_turn_deltas_off() {
    let body = document(SIZE, 1);
    let origin = serving(&[("/list.txt", &body)]).await;
    for (at_parent, at_child) in [
        ("hierarchy.deltas = false", ""),
        ("", "hierarchy.deltas = false"),
    ] {
        let parent = parent_setup(at_parent).start().await;
        let child = child_setup(at_child, parent.address()).start().await;
        assert!(
            Pair { child, parent }
                .get(origin.url("/list.txt"), &body)
                .await
                > 1.0
        );
    }
}

#[tokio::test]
async fn a_slow_origin_s_bytes_are_passed_on_before_a_segment_is_complete() {
    let (origin, pair) = (Origin::by_hand().await, Pair::start("").await);
    let body = package(SIZE, 1);
    let download = pair.child.get(origin.url("/tool-1.tgz")).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    feed.send(body.slice(..5_000)).await;
    let mut download = download.await;
    download.expect(&body[..4_000]).await;

    feed.send(body.slice(5_000..)).await;
    feed.finish();
    download.expect(&body[4_000..]).await;
    download.finish().await;
}

#[tokio::test]
async fn a_stream_that_may_not_be_cached_is_not_held_back() {
    let (origin, pair) = (Origin::by_hand().await, Pair::start("").await);
    let download = pair.child.get(origin.url("/events")).download();
    let feed = (origin.next().await).stream(Answer::ok("").cache_control("no-store"));
    feed.send("data: 1\n\n").await;
    download.await.expect("data: 1\n\n").await;
}
