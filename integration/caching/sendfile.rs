//! Large slices in memory are kept in a file, and every kind of client gets their bytes.

use crate::harness::*;

const SIZES: [usize; 3] = [50_000, 1 << 20, (3 << 20) + 70_001];

#[tokio::test]
async fn each_client_gets_the_right_bytes_of_each_range() {
    for size in SIZES {
        let (file, origin) = (content(size), Origin::serving("/", size).await);
        let proxy = Farthing::start().await;
        proxy.get(origin.url("/")).await.assert_miss();
        let is_moved = async || proxy.process.in_memory_files() >= size;
        eventually("the slices to be moved to the file", is_moved).await;

        for range in [0..size, 1..49_000, 5..10, size / 3..size - 1] {
            let bytes = format!("bytes={}-{}", range.start, range.end - 1);
            let get = || proxy.get(origin.url("/")).header("range", &bytes);
            for reply in [get().await, get().http2().await] {
                reply.assert_hit().assert_body(&file[range.clone()]);
            }
        }
    }
}

#[tokio::test]
async fn pipelined_responses_keep_their_order_though_the_files_are_purged_meanwhile() {
    let files = SIZES.map(content);
    let origin = Origin::answering(|request| {
        Answer::file(request, &content(request.target[1..].parse().unwrap()))
    })
    .await;
    let proxy = Farthing::start().await;
    let mut requests = String::new();
    for size in SIZES {
        let url = origin.url(&format!("/{size}"));
        proxy.get(&url).await.assert_miss();
        for method in ["GET", "HEAD", "GET"] {
            requests += &format!("{method} {url} HTTP/1.1\r\nHost: a\r\n\r\n");
        }
    }

    let mut wire = Wire::connect(proxy.address()).await;
    wire.send(requests).await;
    for (index, file) in files
        .iter()
        .flat_map(|file| [&file[..], &[], file])
        .enumerate()
    {
        assert!(wire.read_head().await.starts_with("HTTP/1.1 200"));
        if index == 8 {
            let purge = format!("/api/purge?prefix={}", origin.url("/"));
            proxy.admin("POST", &purge).await.assert_status(200);
        }
        assert!(wire.read_exactly(file.len()).await == file);
    }
    let is_freed = async || proxy.process.in_memory_files() == 0;
    eventually("the purged slices to be freed", is_freed).await;
}
