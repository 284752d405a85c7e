//! Two processes share the disk tier.

use super::*;

/// With no memory to speak of, every hit is the disk's.
async fn disk_only() -> Farthing {
    let setup = Farthing::with_capacity(1).toml("cache.disk = '200MB'");
    setup.start().await
}

async fn purge(proxy: &Farthing, origin: &Origin, path: &str) {
    let path = format!("/api/purge?url={}", origin.url(path));
    proxy.admin("POST", &path).await.assert_status(200);
}

async fn is_stored(proxy: &Farthing, url: String) -> bool {
    let call = proxy.get(url).header("cache-control", "only-if-cached");
    call.await.status == 200
}

#[tokio::test]
async fn what_the_old_process_stores_before_and_after_the_upgrade_is_a_hit() {
    const SIZE: usize = mebibytes(4);
    let (slow, quick) = (Origin::by_hand().await, Origin::serving("/", SIZE).await);
    let mut proxy = disk_only().await;
    let (feed, mut download) = slow_download(&proxy, &slow, SIZE).await;
    let (start, rest) = (
        content(SIZE).slice(..SIZE / 2),
        content(SIZE).slice(SIZE / 2..),
    );
    tokio::join!(feed.send(start.clone()), download.expect(&start));
    proxy.get(quick.url("/")).await.assert_stored();

    let second = upgrade(&proxy.process).await;
    proxy
        .get(quick.url("/"))
        .await
        .assert_hit()
        .assert_body(content(SIZE));
    let _third = second.upgrade(&proxy.process).await;
    let sending = async {
        feed.send(rest).await;
        feed.finish();
    };
    tokio::join!(sending, download.finish())
        .1
        .assert_body(content(SIZE));
    exited(&mut proxy.process).await;

    let is_adopted = async || proxy.metric("farthing_disk_slices").await == 8.0;
    eventually("the slices to be adopted", is_adopted).await;
    proxy
        .get(slow.url("/slow"))
        .await
        .assert_hit()
        .assert_body(content(SIZE));
    assert_eq!((slow.requests_seen(), quick.requests_seen()), (1, 1));
}

#[tokio::test]
async fn a_slow_reader_finds_the_files_that_the_new_process_has_renamed() {
    const SIZE: usize = mebibytes(30);
    let origin = Origin::serving("/", SIZE).await;
    let proxy = disk_only().await;
    proxy.get(origin.url("/")).await.assert_stored();
    let download = proxy.get(origin.url("/")).download().await;

    let _new = upgrade(&proxy.process).await;
    // A file's name holds its number of hits.
    for _ in 0..3 {
        proxy.get(origin.url("/")).await.assert_hit();
    }

    download.finish().await.assert_body(content(SIZE));
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_purge_in_the_new_process_covers_what_the_old_one_is_fetching() {
    let origin = Origin::by_hand().await;
    let mut proxy = disk_only().await;
    let download = slow_download(&proxy, &origin, mebibytes(2)).await;
    let new = upgrade(&proxy.process).await;

    purge(&proxy, &origin, "/slow").await;
    finish(download, content(mebibytes(2))).await;

    exited(&mut proxy.process).await;
    assert!(!is_stored(&proxy, origin.url("/slow")).await);
    new.stop().await;
    proxy.restart().await;
    assert!(!is_stored(&proxy, origin.url("/slow")).await);
}

#[tokio::test]
async fn a_file_that_the_new_process_has_purged_is_no_fault_in_the_old_one() {
    let (slow, quick) = (Origin::by_hand().await, Origin::serving("/", 1000).await);
    let mut proxy = disk_only().await;
    proxy.get(quick.url("/")).await.assert_stored();
    let download = slow_download(&proxy, &slow, mebibytes(2)).await;
    let new = upgrade(&proxy.process).await;

    purge(&proxy, &quick, "/").await;
    finish(download, content(mebibytes(2))).await;

    exited(&mut proxy.process).await;
    new.stop().await;
    let log = proxy.process.exit().await.stderr;
    assert!(
        log.contains("upgraded") && !log.contains("a slice"),
        "{log}"
    );
}

#[tokio::test]
async fn the_old_process_takes_the_disk_back_if_the_new_one_cannot_start() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let mut proxy = disk_only().await;
    proxy.get(origin.url("/before")).await.assert_stored();
    let bad = "[access_log]\npath = 'no/folder'\n[cache]";
    proxy.edit_config("[cache]", bad);
    proxy.process.signal(Signal::USR2);
    proxy.process.wait_for_log("not upgraded").await;
    proxy.edit_config(bad, "[cache]");

    purge(&proxy, &origin, "/before").await;
    proxy.get(origin.url("/after")).await.assert_stored();

    proxy.stop().await;
    proxy.restart().await;
    assert!(!is_stored(&proxy, origin.url("/before")).await);
    assert!(is_stored(&proxy, origin.url("/after")).await);
}
