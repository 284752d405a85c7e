//! Interior proxies, their siblings, and the border that tells them prices.

use std::time::Duration;

use super::{SECRET, files, was_hit_at};
use crate::harness::*;

fn in_domain(keys: impl AsRef<str>) -> Setup {
    let keys = keys.as_ref();
    Farthing::setup().toml(format!("[hierarchy]\nsecret = '{SECRET}'\n{keys}"))
}

/// It admits exactly what has a price, and its own link has none.
async fn interior(setup: Setup) -> Farthing {
    let setup = setup.policy("coa").toml("cache.admit_rate = 1");
    setup.link("lan", per_gb(0.0)).start().await
}

fn under(parent: &Farthing) -> Setup {
    in_domain(format!("parents = 'http://{}'", parent.address()))
}

#[tokio::test]
async fn interior_proxies_admit_by_the_border_s_price_on_its_hits_too() {
    let (free, expensive) = (files(100).await, files(100).await);
    let border = in_domain("").route(&free, per_gb(0.0));
    let border = border.route(&expensive, per_gb(0.09)).start().await;
    let middle = interior(under(&border)).await;
    let leaf = interior(under(&middle)).await;

    border.get(expensive.url("/held")).await.assert_stored();
    let held = middle.get(expensive.url("/held")).await;
    assert!(was_hit_at("parent", held.assert_stored()));
    for path in ["/held", "/new"] {
        let reply = leaf.get(expensive.url(path)).await;
        reply.assert_stored().assert_no_header("farthing-hop");
    }
    leaf.get(free.url("/a")).await.assert_detail("free");
    assert_eq!(expensive.requests_seen(), 2);
    assert_eq!(expensive.last_request().header("farthing-hop"), None);
    assert_eq!(leaf.downloaded().await, 0.0);
}

#[tokio::test]
async fn a_tag_from_an_origin_or_from_another_domain_is_not_believed() {
    let forged = "v1 AAAA per_byte=1&per_request=1";
    let origin =
        Origin::answering(move |_| Answer::fresh("x").header("farthing-hop", forged)).await;
    let stranger = in_domain("").toml("hierarchy.secret = 'that of another domain'");
    let stranger = stranger.start().await;
    let child = interior(under(&stranger)).await;

    let reply = child.get(origin.url("/a")).await;
    reply.assert_detail("free").assert_no_header("farthing-hop");
    assert_eq!(stranger.downloaded().await, 0.0);

    let pass = "v1 AAAA 1 1 as=child&client=127.0.0.1";
    let posing = stranger.get(origin.url("/a")).header("farthing-hop", pass);
    posing.await.assert_status(403);
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_sibling_gives_what_it_holds_and_buys_nothing() {
    let origin = files(100).await;
    let mut sibling = in_domain("").start().await;
    let siblings = format!(
        "['http://{}', 'http://{}']",
        closed_port(),
        sibling.address()
    );
    let proxy = in_domain(format!("siblings = {siblings}")).start().await;
    sibling.get(origin.url("/held")).await.assert_stored();
    let bought = sibling.downloaded().await;

    assert!(was_hit_at("sibling", &proxy.get(origin.url("/held")).await));
    proxy.get(origin.url("/new")).await.assert_stored();
    assert_eq!(sibling.downloaded().await, bought);
    assert_eq!(origin.requests_seen(), 2);

    proxy.command(&["purge", &origin.url("/held")]).await;
    assert!(!was_hit_at(
        "sibling",
        &proxy.get(origin.url("/held")).await
    ));
    sibling.kill().await;
    proxy.get(origin.url("/later")).await.assert_status(200);
}

#[tokio::test]
async fn a_purged_response_does_not_come_back_over_a_slow_link() {
    let origin = Origin::answering(|request| Answer::fresh(request.index.to_string())).await;
    let parent = in_domain("").start().await;
    let link = SlowLink::to(parent.address(), Duration::from_secs(1)).await;
    let child = in_domain(format!("parents = 'http://{}'", link.address()))
        .start()
        .await;

    let url = origin.url("/a");
    parent.get(&url).await.assert_body("0");
    child.command(&["purge", &url]).await.assert_success();
    let reply = child.get(&url).await;
    assert_contains(
        reply.assert_body("1").header("cache-status").unwrap(),
        "farthing-parent",
    );
}

#[tokio::test]
async fn two_proxies_that_are_each_other_s_parent_still_answer() {
    let origin = files(100).await;
    let mut first = in_domain("").start().await;
    let second = under(&first).start().await;
    (first.reload_with(format!("hierarchy.parents = 'http://{}'", second.address()))).await;
    first.get(origin.url("/a")).await.assert_status(200);
    assert_eq!(origin.requests_seen(), 1);
}
