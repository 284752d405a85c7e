//! A team's rate. The arithmetic is tested with a simulated clock; these leave wide margins.

use std::time::{Duration, Instant};

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn a_rate_holds_for_all_of_a_team_s_connections_together() {
    let origin = files(kilobytes(100)).await;
    let proxy = two_teams("rate = '1MB'").start().await;
    let start = Instant::now();
    join_all((0..20).map(|n| {
        proxy
            .get(origin.url(&format!("/{n}")))
            .from(ML)
            .into_future()
    }))
    .await;
    let elapsed = start.elapsed().as_secs_f64();
    assert!((1.8..6.0).contains(&elapsed), "{elapsed}");
}

#[tokio::test]
async fn a_rate_holds_for_a_series_of_small_responses() {
    let origin = files(kilobytes(3)).await;
    let proxy = two_teams("rate = '30kB'").start().await;
    let start = Instant::now();
    for n in 0..11 {
        proxy
            .get(origin.url(&format!("/{n}")))
            .from(ML)
            .await
            .assert_miss();
    }
    assert!(start.elapsed() > Duration::from_millis(900));
}

#[tokio::test]
async fn a_rate_slows_neither_a_hit_nor_another_team_and_a_reload_lifts_it() {
    let origin = files(megabytes(2)).await;
    let proxy = two_teams("rate = '2kB'").start().await;
    let slow = proxy.get(origin.url("/slow")).from(ML).download().await;
    proxy.get(origin.url("/a")).from(WEB).await.assert_miss();
    proxy.get(origin.url("/a")).from(ML).await.assert_hit();
    assert!(number(&row(&proxy, "teams", "ml").await, "bytes_down") < 2e5);

    proxy.edit_config("2kB", "1GB");
    proxy.reload().await;
    slow.finish().await.assert_body(content(megabytes(2)));
}

#[tokio::test]
async fn a_fetch_that_another_team_joins_is_not_held_to_the_rate_of_the_team_that_started_it() {
    let origin = files(megabytes(2)).await;
    let proxy = two_teams("rate = '2kB'").start().await;
    let slow = proxy.get(origin.url("/")).from(ML).download().await;

    let joined = proxy.get(origin.url("/")).from(WEB).await;

    joined.assert_body(content(megabytes(2)));
    slow.finish().await.assert_body(content(megabytes(2)));
    assert_eq!(origin.requests_seen(), 1);
}
