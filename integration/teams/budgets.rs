//! Budgets and quotas stop a team's fetches, and nothing else.

use futures_util::future::join_all;

use super::*;
use crate::peers::database::{Redis, meet};

/// Fetches new files until one is refused, and returns the refusal.
async fn run_away(call: impl Fn(usize) -> Call) -> Reply {
    for n in 0..50 {
        if let Ok(reply) = call(n).outcome().await
            && reply.status != 200
        {
            return reply;
        }
    }
    panic!("nothing was refused");
}

#[tokio::test]
async fn past_its_budget_a_team_gets_hits_but_no_misses_or_tunnels() {
    let origin = files(megabytes(1)).await;
    let mut proxy = two_teams("budget = 2.5").start().await;
    let file = |proxy: &Farthing, n: usize| proxy.get(origin.url(&format!("/{n}")));

    let refused = run_away(|n| file(&proxy, n).from(ML)).await;
    assert_contains(
        &refused.assert_status(429).text(),
        "team `ml` has used up the budget of 2.5",
    );
    let wait: u64 = refused.header("retry-after").unwrap().parse().unwrap();
    assert!((1..=10).contains(&wait), "pip would sleep for {wait} s");
    let status = proxy.admin("GET", "/api/status").await.json();
    assert_eq!(status["requests"]["recent_failed"], 0, "{status}");
    proxy.process.wait_for_log("team `ml` has used 80%").await;
    assert!(proxy.metric("farthing_team_limit_used_ratio").await >= 1.0);

    file(&proxy, 0).from(ML).await.assert_hit();
    let reload = |directive| file(&proxy, 0).from(ML).header("cache-control", directive);
    reload("max-age=0").await.assert_hit();
    reload("no-cache").await.assert_status(429);
    file(&proxy, 10).from(WEB).await.assert_status(200);
    let mut tunnel = proxy.connect().await;
    let (target, ann) = (origin.address(), basic("ann", "ann-secret"));
    tunnel
        .send(format!(
            "CONNECT {target} HTTP/1.1\r\nhost: {target}\r\nproxy-authorization: {ann}\r\n\r\n"
        ))
        .await;
    assert_contains(&tunnel.read_head().await, " 429 ");
    assert_eq!(proxy.metric("farthing_link_down").await, 0.0);

    proxy.kill().await;
    proxy.restart().await;
    file(&proxy, 11).from(ML).await.assert_status(429);

    proxy.edit_config("budget = 2.5", "budget = 100");
    proxy.reload().await;
    file(&proxy, 11).from(ML).await.assert_status(200);
}

#[tokio::test]
async fn many_downloads_at_once_stop_at_the_quota() {
    let origin = files(megabytes(8)).await;
    let proxy = two_teams("quota = '4MB'").start().await;
    let downloads = (0..40).map(|n| proxy.get(origin.url(&format!("/{n}"))).from(ML).outcome());
    for outcome in join_all(downloads).await {
        assert!(outcome.is_err() || outcome.is_ok_and(|reply| reply.status == 429));
    }
    // What was in the sockets' buffers is billed too, and is not counted here.
    let delivered = proxy.metric("farthing_response_bytes_total").await;
    assert!(
        delivered <= (megabytes(4) + mebibytes(2)) as f64,
        "{delivered}"
    );
    assert!(number(&row(&proxy, "teams", "ml").await, "quota_bytes_used") >= 4e6);
}

#[tokio::test]
async fn an_open_tunnel_is_closed_at_the_quota() {
    let origin = files(megabytes(20)).await;
    let proxy = two_teams("quota = '1MB'").start().await;
    let (mut tunnel, target, ann) = (
        proxy.connect().await,
        origin.address(),
        basic("ann", "ann-secret"),
    );
    tunnel
        .send(format!(
            "CONNECT {target} HTTP/1.1\r\nhost: {target}\r\nproxy-authorization: {ann}\r\n\r\n"
        ))
        .await;
    assert_contains(&tunnel.read_head().await, " 200 ");
    tunnel
        .send(format!("GET /a HTTP/1.1\r\nhost: {target}\r\n\r\n"))
        .await;
    let (mut stream, mut sink) = (tunnel.into_stream(), Vec::new());
    let _reset = soon(
        "the tunnel to close",
        tokio::io::copy_buf(&mut stream, &mut sink),
    )
    .await;
    assert!(sink.len() < megabytes(1) + kilobytes(100), "{}", sink.len());
}

#[tokio::test]
async fn with_each_one_person_s_quota_is_not_another_s() {
    let origin = files(megabytes(1)).await;
    let proxy = two_teams("quota = '1.5MB'\neach = true").start().await;
    let refused = run_away(|n| proxy.get(origin.url(&format!("/{n}"))).from(ML)).await;
    assert_contains(&refused.text(), "`127.0.1.1` in team `ml`");
    proxy
        .get(origin.url("/a"))
        .from("127.0.1.2")
        .await
        .assert_status(200);
    as_user("ann", proxy.get(origin.url("/b")).from(ML))
        .await
        .assert_status(200);
}

#[tokio::test]
async fn a_shared_fetch_continues_for_a_reader_who_is_within_limits() {
    let origin = files(megabytes(3)).await;
    let proxy = two_teams("quota = '1MB'\nrate = '1MB'").start().await;
    let starter = proxy.get(origin.url("/a")).from(ML).download().await;
    let follower = proxy.get(origin.url("/a")).from(WEB).spawn();
    let (_, follower) = tokio::join!(starter.try_finish(), follower);
    follower.assert_body(content(megabytes(3)));
    assert!(number(&row(&proxy, "teams", "ml").await, "cost") >= 1.0);
    assert!(number(&row(&proxy, "teams", "web").await, "cost") < 2.5);
}

#[tokio::test]
async fn a_reader_within_limits_also_gets_a_shared_body_that_has_no_validator() {
    let origin = Origin::answering(|_| Answer::fresh(content(megabytes(3)))).await;
    let proxy = two_teams("quota = '1MB'\nrate = '500kB'").start().await;
    let starter = proxy.get(origin.url("/a")).from(ML).download().await;
    let follower = proxy.get(origin.url("/a")).from(WEB).spawn();
    let (_, follower) = tokio::join!(starter.try_finish(), follower);
    follower.assert_body(content(megabytes(3)));
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn a_team_past_its_budget_may_use_a_free_link() {
    let (free, priced) = (files(10).await, files(10).await);
    let setup = Farthing::setup()
        .route(&free, per_gb(0.0))
        .route(&priced, per_gb(1.0));
    let proxy = with_two_teams(setup, "budget = 0").start().await;
    proxy.get(free.url("/a")).from(ML).await.assert_status(200);
    proxy
        .get(priced.url("/a"))
        .from(ML)
        .await
        .assert_status(429);
}

#[tokio::test]
async fn a_quota_holds_across_a_cluster() {
    let (origin, redis) = (files(megabytes(1)).await, Redis::start().await);
    let node = || with_two_teams(redis.node(), "quota = '3MB'").start();
    let nodes = [node().await, node().await];
    meet(&nodes).await;
    // A request with a body is never passed to its owner, so only the first node fetches.
    let post = |node: &Farthing| as_user("ann", node.request("POST", origin.url("/a")).body("x"));
    run_away(|_| post(&nodes[0])).await.assert_status(429);
    eventually("the other node to know", async || {
        number(&row(&nodes[1], "teams", "ml").await, "limit_used") >= 1.0
    })
    .await;
    post(&nodes[1]).await.assert_status(429);
    for n in 0..8 {
        let get = || nodes[n % 2].get(origin.url(&format!("/{n}")));
        as_user("ann", get()).await.assert_status(429);
        as_user("bob", get()).await.assert_status(200);
    }
    eventually(
        "the owners' fetches to be charged to the user",
        async || number(&row(&nodes[0], "users", "bob").await, "bytes_down") >= 8e6,
    )
    .await;
}
