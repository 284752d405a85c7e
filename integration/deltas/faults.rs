//! A link that breaks or damages what it carries, and a base that is not what it seems.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

use super::*;

#[derive(Clone, Copy)]
enum Fault {
    Cut,
    /// Cuts every connection, each after this many bytes.
    CutEach(usize),
    FlipBit,
}

/// What is to happen next, after how many more bytes from the parent.
type PlannedFault = Arc<Mutex<Option<(Fault, usize)>>>;

async fn over_faulty_link() -> (Pair, PlannedFault) {
    let (parent, planned) = (parent_setup("").start().await, PlannedFault::default());
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let child = child_setup("", listener.local_addr().unwrap())
        .start()
        .await;
    let (address, faults) = (parent.address(), planned.clone());
    tokio::spawn(async move {
        while let Ok((child, _)) = listener.accept().await {
            tokio::spawn(relay(child, address, faults.clone()));
        }
    });
    (Pair { child, parent }, planned)
}

async fn relay(child: TcpStream, parent: SocketAddr, planned: PlannedFault) -> std::io::Result<()> {
    let (mut from_child, mut to_child) = child.into_split();
    let (mut from_parent, mut to_parent) = TcpStream::connect(parent).await?.into_split();
    tokio::spawn(async move { tokio::io::copy(&mut from_child, &mut to_parent).await });
    let mut buffer = [0; 4096];
    while let length @ 1.. = from_parent.read(&mut buffer).await? {
        let due = planned.lock().take_if(|(_, after)| {
            *after = after.saturating_sub(length);
            *after == 0
        });
        match due {
            Some((Fault::Cut, _)) => break,
            Some((Fault::CutEach(after), _)) => {
                *planned.lock() = Some((Fault::CutEach(after), after));
                break;
            }
            Some((Fault::FlipBit, _)) => buffer[length / 2] ^= 1,
            None => {}
        }
        to_child.write_all(&buffer[..length]).await?;
    }
    Ok(())
}

#[tokio::test]
async fn an_interrupted_delta_resumes_as_a_delta_even_without_a_validator() {
    // Each of its two segments has something new.
    let old = content(megabytes(5));
    let new = [&content(300_000)[..], &old, &content(300_001)].concat();
    let bodies = [old.clone(), new.clone().into()];
    let origin = Origin::answering(move |request| Answer::fresh(bodies[request.index].clone()));
    let (origin, (pair, planned)) = (origin.await, over_faulty_link().await);
    pair.get(origin.url("/data-1.bin"), &old).await;

    *planned.lock() = Some((Fault::Cut, 350_000));
    let sent = pair.get(origin.url("/data-2.bin"), &new).await * new.len() as f64;
    assert!(sent < 750_000.0, "{sent}");
    assert_eq!(pair.child.metric(RESUMED).await, 1.0);
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn a_link_that_breaks_within_every_segment_is_used_for_plain_bytes() {
    let body = document(megabytes(2), 1);
    let (origin, (pair, planned)) = (serving(&[("/a", &body)]).await, over_faulty_link().await);
    *planned.lock() = Some((Fault::CutEach(100_000), 100_000));

    let share = pair.get(origin.url("/a"), &body).await;
    assert!(share < 1.5, "{share}");
}

#[tokio::test]
async fn a_damaged_frame_is_replaced_by_plain_bytes_and_nothing_wrong_is_stored() {
    let body = document(SIZE, 1);
    let (origin, (pair, planned)) = (serving(&[("/a", &body)]).await, over_faulty_link().await);
    *planned.lock() = Some((Fault::FlipBit, 50_000));

    assert!(pair.get(origin.url("/a"), &body).await > 1.0);
    assert_eq!(pair.child.metric(FALLBACKS).await, 1.0);
    pair.child
        .get(origin.url("/a"))
        .await
        .assert_hit()
        .assert_body(&body);
}

#[tokio::test]
async fn a_base_that_differs_between_the_ends_is_noticed() {
    // The versions have one length, the same ends and no validator.
    let version = |number: usize| {
        let mut body = content(SIZE).to_vec();
        body[SIZE / 2] = number.min(1) as u8;
        body
    };
    let origin = Origin::answering(move |request| Answer::fresh(version(request.index))).await;
    let pair = Pair::start("").await;
    pair.get(origin.url("/data-1.bin"), &version(0)).await;
    let refetch = pair.parent.get(origin.url("/data-1.bin"));
    refetch
        .header("cache-control", "no-cache")
        .await
        .assert_body(version(1));

    assert!(pair.get(origin.url("/data-2.bin"), &version(2)).await > 1.0);
    assert_eq!(pair.child.metric(FALLBACKS).await, 1.0);
}

#[tokio::test]
async fn when_the_parent_dies_the_rest_comes_from_the_origin() {
    let body = content(SIZE);
    let file = body.clone();
    let origin = Origin::answering(move |request| match request.index {
        0 => Answer::by_hand(),
        _ => Answer::file(request, &file),
    })
    .await;
    let mut pair = Pair::start("").await;
    let download = pair.child.get(origin.url("/a")).download();
    let pending = origin.next().await;
    let head = Answer::file(&origin.last_request(), &body).header("content-length", SIZE);
    let feed = pending.stream(head);
    feed.send(body.slice(..SIZE / 2)).await;
    let mut download = download.await;
    download.expect(&body[..SIZE / 4]).await;

    pair.parent.kill().await;
    download.expect(&body[SIZE / 4..]).await;
    assert_eq!(origin.requests_seen(), 2);
}

const RESUMED: &str = r#"farthing_delta_retries_total{kind="resumed"}"#;
const FALLBACKS: &str = r#"farthing_delta_retries_total{kind="plain"}"#;

#[tokio::test]
async fn a_body_crosses_as_it_is_if_the_memory_limit_has_no_room_for_a_delta() {
    let (old, new) = (document(SIZE, 1), document(SIZE, 2));
    let origin = serving(&[("/app-1.0.txt", &old), ("/app-1.1.txt", &new)]).await;
    for (limit, expected) in [("128MiB", 1.0..1.1), ("1GiB", 0.0..DELTA)] {
        let pair = Pair::start(&format!("limits.memory = '{limit}'")).await;
        pair.get(origin.url("/app-1.0.txt"), &old).await;
        let share = pair.get(origin.url("/app-1.1.txt"), &new).await;
        assert!(expected.contains(&share), "{limit}: {share}");
        let is_warned = pair
            .child
            .process
            .log()
            .contains("deltas need up to 350 MiB");
        assert_eq!(is_warned, share >= 1.0, "{limit}");
    }
}
