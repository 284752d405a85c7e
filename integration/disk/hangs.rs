//! A disk that is slow or hangs holds up only the requests that need it.

use std::process::Command;

use futures_util::future::join_all;
use rustix::fs::{Mode, OFlags};

use super::*;

/// Replaces a file with a named pipe, so that opening it waits.
async fn hang(file: &Path) {
    std::fs::remove_file(file).unwrap();
    let mut mkfifo = Command::new("mkfifo");
    mkfifo.arg(file);
    run(mkfifo).await.assert_success();
}

async fn assert_still_writes(proxy: &Farthing, origin: &Origin) {
    proxy.get(origin.url("/other")).await.assert_stored();
    written(proxy).await;
}

#[tokio::test]
async fn clients_of_a_file_that_hangs_share_one_thread_and_then_one_fetch() {
    let file = content(mebibytes(2));
    let served = file.clone();
    let origin = Origin::setup().at("127.0.0.1:0");
    let origin = (origin.answering(move |request| Answer::file(request, &served))).await;
    let proxy = disk_only(mebibytes(64)).start().await;
    // The first slice of one object has its headers, and the second of the other only bytes.
    for (path, hung) in [("/first", 0), ("/second", 1)] {
        let before = slices(&proxy.path("state/cache"));
        proxy.get(origin.url(path)).await.assert_stored();
        written(&proxy).await;
        let mut new = slices(&proxy.path("state/cache"));
        new.retain(|slice| !before.contains(slice));
        hang(&new[hung]).await;
    }

    let last_bytes = |path| {
        let call = proxy.get(origin.url(path));
        call.header("range", "bytes=2097000-").spawn()
    };
    let clients = join_all(
        ["/first", "/second"]
            .repeat(150)
            .into_iter()
            .map(last_bytes),
    );
    let others = async {
        proxy.get(origin.url("/other")).await.assert_body(&file);
        written(&proxy).await;
        proxy.get(origin.url("/other")).await.assert_hit();
        proxy.admin("GET", "/healthz").await.assert_status(200);
        let by_name = format!("http://localhost:{}/name", origin.address().port());
        proxy.get(by_name).await.assert_body(&file);
        let is_billed = async || {
            let mut files = std::fs::read_dir(proxy.path("state/ledger")).unwrap();
            let read = |file: std::fs::DirEntry| std::fs::read_to_string(file.path());
            files.any(|file| file.and_then(read).is_ok_and(|it| it.contains("localhost")))
        };
        eventually("the ledger to be written", is_billed).await;
        let threads = std::fs::read_dir(format!("/proc/{}/task", proxy.process.id()));
        assert!(threads.unwrap().count() < 40);
    };
    let (replies, ()) = tokio::join!(clients, others);

    for reply in replies {
        reply.assert_body(&file[2_097_000..]);
    }
    assert_eq!(origin.requests_seen(), 6);
    assert!(faults(&proxy, "read").await >= 2.0);
    proxy.process.wait_for_log("has not answered").await;
}

#[tokio::test]
async fn a_file_that_fails_and_then_hangs_does_not_stop_writes() {
    let origin = files_of(1000).await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    proxy.get(origin.url("/hung")).await.assert_stored();
    proxy.stop().await;
    proxy.restart().await;
    let file = slices(&proxy.path("state/cache")).remove(0);
    hang(&file).await;

    let client = proxy.get(origin.url("/hung")).spawn();
    let tasks = format!("/proc/{}/task", proxy.process.id());
    eventually("a disk thread to open the file", async || {
        let is_opening = |task: std::fs::DirEntry| {
            let read = |name| std::fs::read_to_string(task.path().join(name)).unwrap_or_default();
            read("comm").trim() == "disk-reader" && read("status").contains("(sleeping)")
        };
        std::fs::read_dir(&tasks).unwrap().flatten().any(is_opening)
    })
    .await;
    // This lets the first attempt open the pipe, and fail to read it. The second attempt hangs.
    let _ = rustix::fs::open(&file, OFlags::WRONLY | OFlags::NONBLOCK, Mode::empty());

    client.await.assert_body(content(1000));
    assert_still_writes(&proxy, &origin).await;
}

#[tokio::test]
async fn a_file_that_hangs_when_its_headers_are_renewed_does_not_stop_writes() {
    let body = content(1000);
    let origin =
        Origin::answering(move |seen| Answer::file(seen, &body).cache_control("no-cache")).await;
    let proxy = Farthing::setup().toml("cache.disk = '64MiB'").start().await;
    proxy.get(origin.url("/hung")).await.assert_stored();
    written(&proxy).await;
    let file = slices(&proxy.path("state/cache")).remove(0);
    hang(&file).await;

    proxy.get(origin.url("/hung")).await.assert_revalidated();
    assert_still_writes(&proxy, &origin).await;
    assert_eq!(faults(&proxy, "write").await, 1.0);
    assert!(!file.exists());
}

#[tokio::test]
async fn a_disk_that_is_slow_for_longer_than_its_time_out_costs_no_fetch() {
    const FILES: usize = 300;
    let origin = files_of(1000).await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    let url = |index| origin.url(&format!("/file/{index:03}"));
    for index in 0..FILES {
        proxy.get(url(index)).await.assert_stored();
    }
    proxy.stop().await;
    proxy.restart().await;
    let mut python = Command::new("python3");
    python
        .args(["-c", include_str!("slow_open.py")])
        .args(slices(&proxy.path("state/cache")));
    let slow_disk = Process::start(python);
    slow_disk.wait_for_output("holding").await;

    for reply in join_all((0..FILES).map(|index| proxy.get(url(index)).spawn())).await {
        reply.assert_hit().assert_body(content(1000));
    }
    assert_eq!(origin.requests_seen(), FILES);
    assert_eq!(faults(&proxy, "read").await, 0.0);
}

#[tokio::test]
async fn a_purge_by_prefix_opens_only_the_files_that_match() {
    let origin = files_of(1000).await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    proxy.get(origin.url("/other")).await;
    written(&proxy).await;
    let other = slices(&proxy.path("state/cache")).remove(0);
    proxy.get(origin.url("/purged/a")).await;
    proxy.stop().await;
    proxy.restart().await;

    std::fs::write(&other, "opening this would count a fault").unwrap();
    let prefix = origin.url("/purged/");
    proxy
        .command(&["purge", "--prefix", &prefix])
        .await
        .assert_prints("purged 1 ");
    assert_eq!(faults(&proxy, "read").await, 0.0);
    assert_eq!(slices(&proxy.path("state/cache")), [other]);
}

#[tokio::test]
async fn a_purge_by_prefix_finds_what_the_list_of_urls_lacks() {
    let origin = files_of(1000).await;
    let proxy = disk_only(mebibytes(64)).start().await;
    for path in ["/a/1", "/b/1"] {
        proxy.get(origin.url(path)).await.assert_stored();
    }
    written(&proxy).await;
    std::fs::remove_file(proxy.path("state/cache.urls")).unwrap();

    for prefix in ["/a/", "/b/"].map(|path| origin.url(path)) {
        proxy
            .command(&["purge", "--prefix", &prefix])
            .await
            .assert_prints("purged 1 ");
    }
    assert!(slices(&proxy.path("state/cache")).is_empty());
}
