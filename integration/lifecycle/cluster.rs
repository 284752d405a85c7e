//! A node that stops, or is upgraded, while the others go on.

use super::upgrading::upgrade;
use crate::harness::*;
use crate::peers::database::{Redis, meet, owned_by};

/// A megabyte costs 1.
const LINK: &str = "link = [{ name = 'a', per_gb = 1000 }]";

async fn cost(node: &Farthing) -> f64 {
    let bill = node.admin("GET", "/api/bill").await.json();
    bill["cost"].as_f64().unwrap()
}

async fn bill_matches(node: &Farthing, origin: &Origin) {
    let traffic = (origin.bytes_sent() + origin.bytes_received()) as f64 / 1e6;
    // The other nodes read the usage of a departed node anyway, but only once a minute.
    let deadline = std::time::Instant::now() + std::time::Duration::from_secs(20);
    eventually("the cluster's bill", async || {
        assert!(std::time::Instant::now() < deadline, "the bill is short");
        (cost(node).await - traffic).abs() < traffic / 1000.0
    })
    .await;
}

async fn download(node: &Farthing, origin: &Origin) -> (Feed, Download) {
    let download = node.request("POST", origin.url("/")).download();
    let feed = origin.next().await.stream(Answer::ok(""));
    (feed, download.await)
}

async fn finish((feed, download): (Feed, Download)) {
    let sending = async {
        feed.send(content(megabytes(5))).await;
        feed.finish();
    };
    tokio::join!(sending, download.finish());
}

#[tokio::test]
async fn a_stopping_node_gets_no_more_requests_and_all_that_it_fetches_reaches_the_bill() {
    let (redis, origin) = (Redis::start().await, Origin::by_hand().await);
    let mut nodes = redis.cluster(2, LINK).await;
    let download = download(&nodes[0], &origin).await;

    nodes[0].process.signal(Signal::TERM);
    meet(&nodes[1..]).await;
    finish(download).await;

    nodes[0].process.exit().await.assert_success();
    bill_matches(&nodes[1], &origin).await;
}

#[tokio::test]
async fn an_upgraded_node_stays_in_the_cluster_and_both_its_processes_reach_the_bill() {
    let (redis, origin) = (Redis::start().await, Origin::by_hand().await);
    let nodes = redis.cluster(2, LINK).await;
    let download = download(&nodes[0], &origin).await;

    let _new = upgrade(&nodes[0].process).await;
    finish(download).await;

    bill_matches(&nodes[0], &origin).await;
    bill_matches(&nodes[1], &origin).await;
    let files = Origin::answering(|_| Answer::fresh("file")).await;
    let url = owned_by(&nodes[1], &files).await;
    nodes[1].get(&url).await.assert_stored();
    nodes[0].get(&url).await.assert_status(200);
    assert_eq!(files.requests_seen(), 1);
}
