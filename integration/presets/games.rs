//! Game downloads: ranges of files that many mirrors serve, with no caching fields.

use super::payload;
use crate::harness::*;

async fn lan_cache(cdn: &Origin) -> Farthing {
    let keys = format!("preset = 'games'\nupstream = '{}'", cdn.url(""));
    Farthing::setup()
        .origin("*.cdn.example", keys)
        .start()
        .await
}

#[tokio::test]
async fn ranges_that_one_player_bought_from_one_mirror_serve_the_next_from_another() {
    let cdn = Origin::answering(|request| {
        let file = Answer::file(request, &payload()).without("cache-control");
        file.without("etag")
    })
    .await;
    let proxy = lan_cache(&cdn).await;
    let play = async |mirror: &str| {
        for range in [1_500_000..1_766_240, 0..266_240, 200_000..1_600_000] {
            let url = format!("http://{mirror}.cdn.example/tpr/data/{FILE}?from={mirror}");
            let asked = format!("bytes={}-{}", range.start, range.end - 1);
            let reply = proxy.get(url).reverse().header("range", asked).await;
            reply.assert_status(206).assert_body(payload().slice(range));
        }
    };

    play("eu").await;
    let requests = cdn.requests_seen();
    assert_within_percent(1, cdn.bytes_sent() as f64, 1_766_240.0);
    play("us").await;
    assert_eq!(cdn.requests_seen(), requests);
}

#[tokio::test]
async fn a_retry_with_nocache_replaces_a_bad_chunk_for_everyone() {
    let mut cdn = Origin::answering(|request| Answer::ok(["bad", "good"][request.index])).await;
    let proxy = lan_cache(&cdn).await;
    let chunk = format!("http://eu.cdn.example/depot/1/chunk/{FILE}");

    proxy.get(&chunk).await.assert_body("bad");
    let retry = proxy.get(format!("{chunk}?nocache=1")).await;
    retry.assert_body("good");
    proxy.get(&chunk).await.assert_hit().assert_body("good");

    // A retry that fails leaves the copy in place.
    cdn.stop().await;
    proxy.get(format!("{chunk}?nocache=2")).await;
    proxy.get(&chunk).await.assert_hit().assert_body("good");
}

#[tokio::test]
async fn the_heartbeat_is_answered_by_name_and_by_address_only_where_games_are_cached() {
    let cdn = Origin::answering(|_| Answer::status(404)).await;
    let (proxy, other) = (lan_cache(&cdn).await, Farthing::start().await);
    let by_address = |proxy: &Farthing| Call::direct(proxy.address(), "GET", "/lancache-heartbeat");
    let by_name = proxy.get("http://eu.cdn.example/lancache-heartbeat");
    for call in [by_name.reverse(), by_address(&proxy)] {
        (call.await.assert_status(204)).assert_header("x-lancache-processed-by", "farthing");
    }
    by_address(&other).await.assert_status(404);
    assert_eq!(cdn.requests_seen(), 0);
}

const FILE: &str = "00112233445566778899aabbccddeeff";
