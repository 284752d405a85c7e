//! Budgets, and bodies that are larger than them.

use std::os::unix::fs::MetadataExt;

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn clients_share_one_copy_of_a_download_that_is_larger_than_memory() {
    let file = content(mebibytes(24));
    let origin = files_of(file.len()).await;
    let setup = Farthing::with_capacity(mebibytes(2));
    let proxy = setup.toml("cache.disk = '1GB'").start().await;

    let replies = join_all((0..4).map(|_| proxy.get(origin.url("/")).spawn())).await;
    for reply in replies {
        reply.assert_body(&file);
    }
    proxy
        .get(origin.url("/"))
        .await
        .assert_hit()
        .assert_body(&file);
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_body_larger_than_both_tiers_is_relayed_in_constant_memory() {
    let origin = Origin::by_hand().await;
    let proxy = disk_only(mebibytes(4)).start().await;
    let (piece, pieces) = (content(mebibytes(1)), 96);

    let download = proxy.get(origin.url("/")).download();
    let head = Answer::fresh("").header("content-length", piece.len() * pieces);
    let feed = origin.next().await.stream(head);
    let mut download = download.await;
    let before = proxy.process.peak_memory();
    for _ in 0..pieces {
        tokio::join!(feed.send(piece.clone()), download.expect(&piece));
    }
    download.finish().await.assert_detail("too-large");
    assert!(proxy.process.peak_memory() - before < mebibytes(32));
}

#[tokio::test]
async fn the_files_never_take_more_than_the_budget() {
    let budget = mebibytes(6);
    let origin = files_of(kilobytes(700)).await;
    let proxy = disk_only(budget).policy("lru").start().await;

    for index in 0..30 {
        proxy
            .get(origin.url(&format!("/{index}")))
            .await
            .assert_stored();
        written(&proxy).await;
        let slices = slices(&proxy.path("state/cache"));
        let blocks: u64 = slices
            .iter()
            .filter_map(|path| Some(path.metadata().ok()?.blocks()))
            .sum();
        assert!(
            blocks * 512 <= budget as u64,
            "{blocks} blocks after {index}"
        );
    }
    proxy.get(origin.url("/29")).await.assert_hit();
    proxy.get(origin.url("/0")).await.assert_miss();
}

#[tokio::test]
async fn the_popular_range_of_a_huge_file_keeps_its_place() {
    let file = content(mebibytes(16));
    let origin = files_of(file.len()).await;
    let proxy = disk_only(mebibytes(5)).start().await;
    let chapter = || {
        proxy
            .get(origin.url("/"))
            .header("range", "bytes=7340032-8388607")
    };

    for _ in 0..8 {
        chapter()
            .await
            .assert_body(&file[mebibytes(7)..mebibytes(8)]);
    }
    proxy.get(origin.url("/")).await.assert_body(&file);
    chapter().await.assert_hit();
}

#[tokio::test]
async fn a_full_disk_keeps_what_costs_most_to_fetch_again() {
    let (cheap, costly) = (files_of(megabytes(1)).await, files_of(megabytes(1)).await);
    let proxy = disk_only(megabytes(2))
        .route(&cheap, per_gb(0.0001))
        .route(&costly, per_gb(0.09))
        .start()
        .await;

    proxy.get(costly.url("/map")).await.assert_stored();
    proxy
        .get(cheap.url("/logo"))
        .await
        .assert_detail("not-worth-it");
    proxy.get(costly.url("/map")).await.assert_hit();
}

#[tokio::test]
async fn what_is_read_from_disk_moves_up_to_memory() {
    let origin = files_of(1000).await;
    let mut proxy = Farthing::setup().toml("cache.disk = '1GB'").start().await;
    proxy.get(origin.url("/")).await.assert_stored();
    proxy.stop().await;
    proxy.restart().await;

    proxy.get(origin.url("/")).await.assert_hit();
    std::fs::remove_dir_all(proxy.path("state/cache")).unwrap();
    proxy
        .get(origin.url("/"))
        .await
        .assert_hit()
        .assert_body(content(1000));
}
