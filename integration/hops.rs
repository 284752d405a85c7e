//! What belongs to one hop stays there, and a request never goes round in a circle.

use crate::harness::*;

#[tokio::test]
async fn hop_by_hop_fields_go_no_further_in_either_direction() {
    let origin = Origin::answering(|_| {
        Answer::fresh("body")
            .header("connection", "X-Origin-Hop")
            .header("x-origin-hop", "1")
            .header("keep-alive", "timeout=5")
            .header("proxy-authenticate", "Basic realm=\"origin\"")
            .header("x-end-to-end", "kept")
    })
    .await;
    let proxy = Farthing::start().await;

    let miss = proxy
        .get(origin.url("/"))
        .header("connection", "keep-alive, X-Client-Hop")
        .header("x-client-hop", "1")
        .header("keep-alive", "timeout=5")
        .header("proxy-connection", "keep-alive")
        .header("proxy-authorization", "Basic YTpi")
        .header("x-end-to-end", "kept")
        .await;
    let hit = proxy.get(origin.url("/")).await;

    let seen = origin.last_request();
    assert_eq!(seen.header("x-end-to-end"), Some("kept"));
    for name in [
        "x-client-hop",
        "keep-alive",
        "proxy-connection",
        "proxy-authorization",
    ] {
        assert_eq!(seen.header(name), None, "{name}");
    }
    for reply in [miss.assert_miss(), hit.assert_hit()] {
        reply
            .assert_header("x-end-to-end", "kept")
            .assert_no_header("x-origin-hop")
            .assert_no_header("keep-alive")
            .assert_no_header("proxy-authenticate");
    }
}

#[tokio::test]
async fn via_gains_one_entry_each_way() {
    let origin = Origin::answering(|_| Answer::fresh("body").header("via", "1.1 cdn")).await;
    let proxy = Farthing::start().await;

    let miss = proxy.get(origin.url("/")).header("via", "1.0 office").await;
    let hit = proxy.get(origin.url("/")).await;

    assert_via(&origin.last_request(), "1.0 office");
    assert_via(&miss, "1.1 cdn");
    assert_via(hit.assert_hit(), "1.1 cdn");
}

#[tokio::test]
async fn two_farthings_in_a_row_are_not_a_loop() {
    let origin = Origin::serving("/file", 100).await;
    let parent = Farthing::start().await;
    let child = Farthing::setup()
        .link("up", parent_link(&parent))
        .start()
        .await;

    child
        .get(origin.url("/file"))
        .await
        .assert_body(content(100));

    parent.get(origin.url("/file")).await.assert_hit();
}

#[tokio::test]
async fn a_proxy_that_is_its_own_upstream_says_so_at_once() {
    let mut proxy = Farthing::setup()
        // A request that waited for its own fetch would outlast the test.
        .toml("timeouts.join = '10m'")
        .start()
        .await;
    let itself = format!("upstream = 'http://{}'", proxy.address());
    proxy
        .reload_with(format!("[[origin]]\nhost = 'loop.example'\n{itself}"))
        .await;

    let reply = proxy.get("http://loop.example/").reverse().await;

    assert_is_a_loop(&reply);
}

#[tokio::test]
async fn two_proxies_that_are_each_others_parent_say_so() {
    let origin = Origin::serving("/file", 100).await;
    let mut first = Farthing::start().await;
    let second = Farthing::setup()
        .link("up", parent_link(&first))
        .start()
        .await;
    let back = format!("[[link]]\nname = 'up'\n{}", parent_link(&second));
    first.reload_with(back).await;

    assert_is_a_loop(&first.get(origin.url("/file")).await);
    assert_eq!(origin.requests_seen(), 0);
}

fn parent_link(parent: &Farthing) -> String {
    format!("per_gb = 1\nparent = 'http://{}'", parent.address())
}

#[track_caller]
fn assert_via(message: &impl Fields, earlier: &str) {
    let via = message.header_lines("via").join(", ");
    let (first, added) = via.split_once(", ").expect("two entries");
    assert_eq!(first, earlier);
    assert!(
        added.starts_with("1.1 farthing") && !added.contains(','),
        "{via}"
    );
}

#[track_caller]
fn assert_is_a_loop(reply: &Reply) {
    assert!(reply.status >= 500, "{reply:?}");
    let proxy_status = reply.header_lines("proxy-status").join(", ");
    assert_contains(&proxy_status, "proxy_loop_detected");
}
