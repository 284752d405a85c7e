//! Purges across a cluster.

use super::database::{Redis, meet, owned_by};
use crate::harness::*;

async fn versions() -> Origin {
    Origin::answering(|request| {
        Answer::fresh(request.index.to_string()).header("cache-groups", r#""news""#)
    })
    .await
}

async fn has_caught_up(node: &Farthing) {
    eventually("catching up", async || {
        node.process.log().contains("up to date with")
    })
    .await;
}

async fn becomes(node: &Farthing, url: &str, body: &str) {
    eventually("a purge", async || node.get(url).await.text() == body).await;
}

#[tokio::test]
async fn every_kind_of_purge_and_a_write_reach_the_owner() {
    let (redis, origin) = (Redis::start().await, versions().await);
    let nodes = redis.cluster(2, "").await;
    let (url, prefix) = (owned_by(&nodes[0], &origin).await, origin.url("/"));
    nodes[0].get(&url).await.assert_body("0");

    let purges: [&[&str]; 3] = [&[&url], &["--prefix", &prefix], &["--group", "news"]];
    for (version, purge) in (1..).zip(purges) {
        let purged = nodes[1].command(&[&["purge"], purge].concat()).await;
        purged.assert_prints("told the other nodes");
        becomes(&nodes[0], &url, &version.to_string()).await;
    }
    // The writer's next read does not wait for the purge to arrive.
    nodes[1].request("POST", &url).await.assert_body("4");
    nodes[1].get(&url).await.assert_body("5");
}

#[tokio::test]
async fn a_node_that_was_away_serves_nothing_purged_and_keeps_the_rest() {
    let (mut redis, origin) = (Redis::start().await, versions().await);
    let mut nodes = redis.cluster(2, "cache.disk = '50MB'").await;
    let url = owned_by(&nodes[0], &origin).await;
    nodes[0].get(&url).await.assert_body("0");
    nodes[0].stop().await;
    nodes[1].command(&["purge", &url]).await.assert_success();
    nodes[0].restart().await;
    nodes[0].get(&url).await.assert_body("1");

    // Catching up repeats the purge, so only what is fetched after that is sure to stay.
    has_caught_up(&nodes[0]).await;
    let kept = nodes[0].get(&url).await.text();
    nodes[0].stop().await;
    nodes[0].restart().await;
    has_caught_up(&nodes[0]).await;
    nodes[0].get(&url).await.assert_hit().assert_body(&kept);

    nodes[0].stop().await;
    redis.stop();
    nodes[0].restart().await;
    assert_ne!(nodes[0].get(&url).await.text(), kept);
}

#[tokio::test]
async fn a_purge_waits_out_a_store_that_restarts_empty_and_nothing_else_is_lost() {
    let (mut redis, origin) = (Redis::start().await, versions().await);
    let nodes = redis.cluster(2, "").await;
    let (url, other) = (
        owned_by(&nodes[0], &origin).await,
        owned_by(&nodes[1], &origin).await,
    );
    nodes[1].command(&["purge", &origin.url("/x")]).await;
    nodes[0].get(&url).await.assert_body("0");
    nodes[1].get(&other).await.assert_body("1");

    redis.stop();
    nodes[1].process.wait_for_log("without the cluster").await;
    let purged = nodes[1].command(&["purge", &url]).await;
    purged.assert_prints("once Redis is reachable again");
    redis.restart().await;
    meet(&nodes).await;
    becomes(&nodes[0], &url, "2").await;
    nodes[1].get(&other).await.assert_hit();
}
