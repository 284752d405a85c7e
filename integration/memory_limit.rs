//! `limits.memory` holds for the whole process, whatever its clients do.

use futures_util::future::{join_all, select_all};
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use crate::harness::*;

const LIMIT: usize = mebibytes(128);

/// A proxy whose disk has `count` files, at `/0` and on.
async fn with_files_on_disk(origin: &Origin, count: usize) -> Farthing {
    with_limit(LIMIT, origin, count).await
}

async fn with_limit(limit: usize, origin: &Origin, count: usize) -> Farthing {
    let setup = Farthing::with_capacity(mebibytes(8));
    let setup = setup.toml(format!("cache.disk = '1GB'\nlimits.memory = {limit}"));
    let proxy = setup.start().await;
    for index in 0..count {
        proxy
            .get(origin.url(&format!("/{index}")))
            .await
            .assert_stored();
    }
    proxy
}

async fn stalled_client(proxy: &Farthing, url: String) -> TcpStream {
    send(proxy, format!("GET {url} HTTP/1.1\r\nhost: a\r\n\r\n")).await
}

async fn send(proxy: &Farthing, request: String) -> TcpStream {
    let socket = tokio::net::TcpSocket::new_v4().unwrap();
    socket.set_recv_buffer_size(4096).unwrap();
    let stream = socket.connect(proxy.address()).await.unwrap();
    stream.writable().await.unwrap();
    assert_eq!(stream.try_write(request.as_bytes()).unwrap(), request.len());
    stream
}

async fn status_line(client: &TcpStream) -> String {
    let mut line = [0; 12];
    soon("a response", client.peek(&mut line)).await.unwrap();
    String::from_utf8_lossy(&line).into()
}

#[tokio::test]
async fn stalled_readers_of_the_disk_stay_within_the_limit_and_others_are_served() {
    let file = content(mebibytes(4));
    let served = file.clone();
    let origin = Origin::answering(move |request| Answer::file(request, &served)).await;
    let proxy = with_files_on_disk(&origin, 8).await;

    let stall = |index| stalled_client(&proxy, origin.url(&format!("/{}", index % 8)));
    let stalled = join_all((0..400).map(stall)).await;
    for client in &stalled {
        assert_eq!(status_line(client).await, "HTTP/1.1 200");
    }
    proxy
        .get(origin.url("/0"))
        .await
        .assert_hit()
        .assert_body(&file);
    assert!(
        proxy.process.peak_memory() < LIMIT,
        "{}",
        proxy.process.peak_memory()
    );
}

#[tokio::test]
async fn fetches_past_the_limit_wait_and_are_then_refused_while_hits_are_served() {
    let file = content(mebibytes(4));
    let origin = Origin::answering(move |request| match request.target.as_str() {
        "/0" => Answer::fresh("small"),
        _ => Answer::ok(file.clone()).cache_control("no-store"),
    })
    .await;
    let proxy = with_files_on_disk(&origin, 1).await;

    let stall = |index| stalled_client(&proxy, origin.url(&format!("/large/{index}")));
    let stalled = join_all((0..120).map(stall)).await;
    let mut statuses = join_all(stalled.iter().map(status_line)).await;
    statuses.sort();
    statuses.dedup();
    assert_eq!(statuses, ["HTTP/1.1 200", "HTTP/1.1 503"]);
    assert_contains(&proxy.process.log(), "see `limits.memory`");
    proxy.get(origin.url("/0")).await.assert_hit();
    assert!(
        proxy.process.peak_memory() < LIMIT,
        "{}",
        proxy.process.peak_memory()
    );

    drop(stalled);
    proxy.get(origin.url("/large/0")).await.assert_status(200);
}

#[tokio::test]
async fn uploads_past_the_limit_are_refused_before_they_reach_the_origin() {
    let (stored, silent) = (Origin::serving("/0", 10).await, Origin::by_hand().await);
    let proxy = with_files_on_disk(&stored, 1).await;

    let head = "HTTP/1.1\r\nhost: a\r\ncontent-length: 99000000\r\n\r\n";
    let upload = |_| send(&proxy, format!("POST {} {head}", silent.url("/")));
    let uploads = join_all((0..200).map(upload)).await;
    let answers = uploads.iter().map(|client| Box::pin(status_line(client)));
    assert_eq!(select_all(answers).await.0, "HTTP/1.1 503");
    assert!((10..100).contains(&silent.connections_seen()));
    proxy.get(stored.url("/0")).await.assert_hit();
}

#[tokio::test]
async fn misses_past_the_limit_are_refused_before_they_reach_the_origin() {
    let (stored, silent) = (Origin::serving("/0", 10).await, Origin::by_hand().await);
    let proxy = with_files_on_disk(&stored, 1).await;

    let miss = |index| stalled_client(&proxy, silent.url(&format!("/{index}")));
    let misses = join_all((0..450).map(miss)).await;
    let answers = misses.iter().map(|client| Box::pin(status_line(client)));
    assert_eq!(select_all(answers).await.0, "HTTP/1.1 503");
    assert!((100..400).contains(&silent.connections_seen()));
    proxy.get(stored.url("/0")).await.assert_hit();
}

/// Clients whose unfinished headers take memory that nothing has reserved.
async fn send_long_headers(proxy: &Farthing) -> Vec<TcpStream> {
    let mut clients = Vec::new();
    for _ in 0..900 {
        clients.push(send(proxy, "GET / HTTP/1.1\r\ncookie: ".into()).await);
    }
    let cookie = vec![b'a'; 120_000];
    for client in &mut clients {
        // The proxy may have closed it.
        let _ = client.write_all(&cookie).await;
    }
    clients
}

#[tokio::test]
async fn the_cache_shrinks_while_unreserved_memory_is_high() {
    let origin = Origin::answering(|_| Answer::fresh(content(50_000))).await;
    let proxy = with_files_on_disk(&origin, 200).await;
    let used = async || proxy.metric("farthing_store_bytes").await as usize;
    assert!(used().await > mebibytes(8) - 100_000);

    let clients = send_long_headers(&proxy).await;
    let has_shrunk = async || used().await < mebibytes(8) - 200_000;
    eventually("the cache to shrink", has_shrunk).await;
    assert_contains(&proxy.process.log(), "the memory cache is shrinking");
    let reduction = async || proxy.metric("farthing_store_reduction_bytes").await;
    assert!(reduction().await > 0.0);
    let memory = proxy.metric("farthing_memory_bytes").await as usize;
    assert!((LIMIT / 2..LIMIT).contains(&memory), "{memory}");
    assert_eq!(
        proxy.metric("farthing_memory_limit_bytes").await as usize,
        LIMIT
    );

    drop(clients);
    eventually("the cache to grow back", async || reduction().await == 0.0).await;
}

#[tokio::test]
async fn long_headers_stay_within_the_limit_and_their_memory_is_given_back() {
    let origin = Origin::serving("/0", 10).await;
    // The code of a debug build can take 45 MiB of the limit.
    let limit = mebibytes(160);
    let proxy = with_limit(limit, &origin, 1).await;
    let before = proxy.process.resident_memory();

    let clients = send_long_headers(&proxy).await;
    let refusals = clients.iter().map(|client| Box::pin(client.readable()));
    soon("a connection to be closed", select_all(refusals))
        .await
        .0
        .unwrap();
    let peak = proxy.process.peak_memory();
    assert!((before + mebibytes(40)..limit).contains(&peak), "{peak}");
    proxy.get(origin.url("/0")).await.assert_hit();

    drop(clients);
    let is_back = async || proxy.process.resident_memory() < before + mebibytes(20);
    eventually("the memory to be given back", is_back).await;
}

#[tokio::test]
async fn a_cache_that_does_not_fit_the_limit_is_made_smaller_with_a_warning() {
    let setup = Farthing::with_capacity(mebibytes(256));
    let proxy = setup.toml(format!("limits.memory = {LIMIT}")).start().await;

    assert_contains(&proxy.process.log(), "leaves room for only 52 MiB");
    assert!(proxy.metric("farthing_store_capacity_bytes").await < mebibytes(53) as f64);

    let desk = Desk::empty();
    desk.write(
        "farthing.toml",
        format!("cache.memory = '256MiB'\nlimits.memory = {LIMIT}"),
    );
    let check = desk.sh("farthing check farthing.toml").await;
    assert_contains(&check, "52 MiB in memory");

    let large_disk = "state_dir = 'state'\ncache.disk = '100TB'";
    desk.write(
        "disk.toml",
        format!("{large_disk}\nlimits.memory = {LIMIT}"),
    );
    let check = desk.try_sh("farthing check disk.toml").await;
    let (before, _) = check.stderr.split_once(" of `cache.disk`").unwrap();
    let (_, room) = before.rsplit_once("only ").unwrap();
    check.assert_prints(&format!(", {room} on disk"));
}
