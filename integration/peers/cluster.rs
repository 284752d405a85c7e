//! Nodes that act as one cache.

use std::collections::BTreeSet;

use futures_util::future::join_all;

use super::database::{Redis, is_owner, meet, owned_by};
use super::{files, was_hit_at};
use crate::harness::*;

async fn sweep(node: &Farthing, origin: &Origin, count: usize) {
    for n in 0..count {
        let reply = node.get(origin.url(&format!("/{n}"))).await;
        reply.assert_status(200).assert_no_header("farthing-hop");
    }
}

#[tokio::test]
async fn a_cluster_pays_once_and_holds_more_than_any_of_its_nodes() {
    let (redis, origin) = (Redis::start().await, files(kilobytes(50)).await);
    let nodes = redis.cluster(3, "cache.memory = '2MB'").await;
    for node in &nodes {
        sweep(node, &origin, 60).await;
    }
    assert_eq!(origin.requests_seen(), 60);
    let requests = origin.requests();
    assert!((requests.iter()).all(|it| it.header("farthing-hop").is_none()));
    let url = owned_by(&nodes[0], &origin).await;
    let crowd = nodes.iter().cycle().take(12).map(|it| it.get(&url).spawn());
    join_all(crowd).await;
    assert!(was_hit_at("owner", &nodes[1].get(&url).await));
    assert_eq!(origin.requests_seen(), 61);
}

#[tokio::test]
async fn a_large_file_is_spread_over_the_nodes_and_bought_once() {
    const SIZE: usize = mebibytes(100) + 5;
    let (redis, origin) = (Redis::start().await, files(SIZE).await);
    let nodes = redis.cluster(3, "cache.memory = '120MiB'").await;
    let (url, content) = (origin.url("/image"), content(SIZE));
    for node in &nodes {
        let reply = node.get(&url).await;
        reply.assert_status(200).assert_body(&content);
        let part = node.get(&url).header("range", "bytes=8000000-17000000");
        (part.await.assert_status(206)).assert_body(&content[8_000_000..=17_000_000]);
        let other = node.get(&url).header("range", "bytes=0-8388607");
        other.header("if-range", "\"old\"").await.assert_status(200);
    }
    assert_within_percent(10, origin.bytes_sent() as f64, SIZE as f64);
    let held = join_all(
        nodes
            .iter()
            .map(|it| it.metric("farthing_store_body_bytes")),
    )
    .await;
    assert_eq!(held.iter().sum::<f64>(), SIZE as f64);
    assert!(held.iter().all(|&bytes| bytes < SIZE as f64), "{held:?}");
}

#[tokio::test]
async fn a_file_of_a_few_stripes_takes_one_request_and_serves_ranges_at_every_node() {
    const SIZE: usize = megabytes(10);
    let (redis, origin) = (Redis::start().await, files(SIZE).await);
    let nodes = redis.cluster(3, "cache.memory = '64MiB'").await;
    let content = content(SIZE);
    for (index, first) in nodes.iter().cycle().take(6).enumerate() {
        let url = origin.url(&format!("/{index}"));
        first
            .get(&url)
            .await
            .assert_status(200)
            .assert_body(&content);
        for node in &nodes {
            let end = node.get(&url).header("range", "bytes=9000000-");
            end.await.assert_body(&content[9_000_000..]);
        }
    }
    assert_eq!(origin.requests_seen(), 6);

    // A range in the second stripe is fetched by that stripe's owner, and found there again.
    for node in &nodes {
        let end = node
            .get(origin.url("/end"))
            .header("range", "bytes=9000000-");
        end.await.assert_body(&content[9_000_000..]);
    }
    assert_eq!(origin.requests_seen(), 7);
}

#[tokio::test]
async fn a_download_that_is_resumed_at_a_node_that_holds_none_of_it_buys_nothing() {
    const SIZE: usize = mebibytes(100);
    let (redis, origin) = (Redis::start().await, files(SIZE).await);
    let mut nodes = redis.cluster(2, "cache.memory = '120MiB'").await;
    // Too small to own a stripe.
    nodes.push(redis.node().toml("cache.memory = '1kB'").start().await);
    meet(&nodes).await;
    let (url, content) = (origin.url("/image"), content(SIZE));
    let whole = nodes[0].get(&url).await;
    let requests = origin.requests_seen();

    let resume = |version| {
        let rest = nodes[2].get(&url).header("range", "bytes=1000-");
        rest.header("if-range", version)
    };
    (resume(whole.header("etag").unwrap()).await).assert_body(&content[1000..]);
    resume("\"old\"").await.assert_body(&content);

    assert_eq!(origin.requests_seen(), requests);
}

#[tokio::test]
async fn a_very_hot_object_is_also_kept_where_it_is_asked_for() {
    let (redis, origin) = (Redis::start().await, files(100).await);
    let nodes = redis.cluster(2, "").await;
    let url = owned_by(&nodes[0], &origin).await;
    nodes[1].get(&url).await.assert_detail("held-elsewhere");
    eventually("a local copy", async || {
        join_all((0..30).map(|_| nodes[1].get(&url).spawn())).await;
        for _ in 0..30 {
            nodes[1].get(&url).await;
        }
        nodes[1].metric("farthing_store_body_bytes").await == 100.0
    })
    .await;
    nodes[1].get(&url).await.assert_hit();
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn clients_see_no_error_when_the_store_and_then_a_node_die() {
    let (mut redis, origin) = (Redis::start().await, files(kilobytes(200)).await);
    let mut nodes = redis.cluster(3, "").await;
    sweep(&nodes[0], &origin, 30).await;
    redis.stop();
    eventually("the store to be missed", async || {
        nodes[1].metric("farthing_cluster_store_up").await == 0.0
    })
    .await;
    sweep(&nodes[1], &origin, 30).await;
    assert_eq!(origin.requests_seen(), 30);

    let mut victim = nodes.pop().unwrap();
    let load = nodes
        .iter()
        .cycle()
        .take(8)
        .map(|it| sweep(it, &origin, 60));
    tokio::join!(join_all(load), async {
        eventually("load", async || origin.requests_seen() > 32).await;
        victim.kill().await;
    });
    redis.restart().await;
    meet(&nodes).await;
}

#[tokio::test]
async fn a_download_goes_on_when_its_owner_is_killed_even_without_a_validator() {
    let (redis, origin) = (Redis::start().await, Origin::by_hand().await);
    let mut nodes = redis.cluster(2, "").await;
    let download = nodes[1].get(owned_by(&nodes[0], &origin).await).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    feed.send("first ").await;
    let mut download = download.await;
    download.expect("first ").await;

    nodes[0].kill().await;
    let rest = tokio::spawn(download.finish());
    origin.next().await.answer(Answer::fresh("first and last"));
    assert!(rest.await.unwrap().text().ends_with("and last"));
}

#[tokio::test]
async fn a_node_that_hangs_is_given_up_and_one_that_joins_takes_only_its_share() {
    let (redis, origin) = (Redis::start().await, files(100).await);
    let mut nodes = redis.cluster(3, "").await;
    sweep(&nodes[0], &origin, 200).await;
    let owned = async |node: &Farthing| {
        let mut owned = BTreeSet::new();
        for n in 0..200 {
            if is_owner(node, &origin.url(&format!("/{n}"))).await {
                owned.insert(n);
            }
        }
        owned
    };
    let cached_by_first = owned(&nodes[0]).await;
    nodes.push(redis.node().start().await);
    meet(&nodes).await;
    sweep(&nodes[0], &origin, 200).await;
    let share = owned(&nodes[3]).await;
    assert!((25..=80).contains(&share.len()), "{share:?}");
    let moved = share.difference(&cached_by_first).count();
    assert_eq!(origin.requests_seen(), 200 + moved);

    nodes[3].process.signal(Signal::STOP);
    sweep(&nodes[0], &origin, 200).await;
    assert_eq!(origin.requests_seen(), 200 + moved);
}

#[tokio::test]
async fn the_bill_and_the_cap_of_a_shared_link_are_the_whole_cluster_s() {
    let (redis, origin) = (Redis::start().await, files(kilobytes(100)).await);
    let link = "link = [{ name = 'plan', per_gb = 1000, allowance = '1MB', cap = '4MB' }]";
    let mut nodes = redis.cluster(2, link).await;
    sweep(&nodes[0], &origin, 30).await;
    let bytes = origin.bytes_sent() + origin.bytes_received();
    let knows_all = async |node: &Farthing| {
        eventually("the whole bill", async || {
            let bill = node.command(&["bill", "--json"]).await.json();
            bill["links"][0]["cap_bytes_left"] == 4_000_000 - bytes
                && bill["origins"][0]["requests"] == 30
        })
        .await;
    };
    knows_all(&nodes[0]).await;
    knows_all(&nodes[1]).await;
    let own = nodes[0].downloaded().await + nodes[1].downloaded().await;
    assert_eq!(own, origin.bytes_sent() as f64);

    nodes[0].stop().await;
    let latecomer = redis.node().toml(link).start().await;
    knows_all(&latecomer).await;
    nodes[0].restart().await;
    knows_all(&nodes[0]).await;
}

#[tokio::test]
async fn the_pac_file_lists_the_live_nodes_in_an_order_that_depends_on_the_host() {
    let (redis, desk) = (Redis::start().await, Desk::empty());
    let mut nodes = redis.cluster(2, "").await;
    let verdict = async |node: &Farthing, host: &str| {
        let pac = Call::direct(node.address(), "GET", "/proxy.pac").await;
        desk.write("proxy.pac", pac.text());
        (desk.sh(format!("pactester -p proxy.pac -u http://{host}/"))).await
    };
    let [a, b] = [0, 1].map(|node| format!("PROXY {}", nodes[node].address()));
    let mut verdicts = [
        verdict(&nodes[0], "example.a").await,
        verdict(&nodes[0], "example.b").await,
    ];
    let mut expected = [format!("{a}; {b}; DIRECT"), format!("{b}; {a}; DIRECT")];
    verdicts.sort();
    expected.sort();
    assert_eq!(verdicts, expected);

    nodes.pop().unwrap().stop().await;
    meet(&nodes).await;
    assert_eq!(verdict(&nodes[0], "a.example").await, a + "; DIRECT");
}

#[tokio::test]
async fn the_store_may_use_tls_and_a_node_with_another_secret_is_refused() {
    let (redis, origin) = (Redis::with_tls().await, files(100).await);
    let (url, ca) = (redis.url(), redis.desk.path("certs/ca.pem"));
    let url = url.replace("redis:", "rediss:");
    let secure = format!("cluster = {{ store = '{url}', store_ca = {ca:?} }}");
    let impostor = redis
        .node()
        .toml("cluster.secret = 'a quite different one'");
    let nodes = [
        redis.node().toml(&secure).start().await,
        impostor.toml(&secure).start().await,
    ];
    meet(&nodes).await;

    let url = owned_by(&nodes[0], &origin).await;
    nodes[1].get(&url).await.assert_stored();
    nodes[1].process.wait_for_log("this node's secret").await;
    assert_eq!(nodes[0].downloaded().await, 0.0);
    assert!(!nodes[1].process.log().contains("hush"));
}

#[tokio::test]
async fn a_preset_s_private_blob_and_its_links_work_through_any_node() {
    let files = files(1_000).await;
    let link = format!(r#"<a href="{}">x</a>"#, files.url("/coin-1.whl"));
    let index = Origin::answering(move |request| match request.header("authorization") {
        Some("Basic hush") => Answer::ok(link.clone()).header("content-type", "text/html"),
        _ => Answer::status(401),
    })
    .await;
    let upstream = index.url("");
    let origin =
        format!("origin = [{{ host = 'i.example', preset = 'pypi', upstream = '{upstream}' }}]");
    let redis = Redis::start().await;
    let nodes = redis.cluster(2, &origin).await;
    let page = "http://i.example/simple/coin/";
    for (first, second) in [(&nodes[0], &nodes[1]), (&nodes[1], &nodes[0])] {
        let html = first.get(page).header("authorization", "Basic hush").await;
        second.get(page).await.assert_status(401);
        let link = html.text().split('"').nth(1).unwrap().to_owned();
        second.get(link).await.assert_body(content(1_000));
    }
    assert_eq!(files.requests_seen(), 1);
}

#[tokio::test]
async fn resolvers_keep_their_records_in_the_store() {
    let (redis, desk) = (Redis::start().await, Desk::empty());
    let resolver = |address| {
        let store = redis.url();
        desk.start(format!(
            "exec farthing resolver --listen {address} --state {address} --store {store}"
        ))
    };
    let [first, second, late] = [(); 3].map(|()| closed_port());
    let running = [resolver(first), resolver(second)];
    for resolver in &running {
        resolver.wait_for_log("resolving on").await;
    }
    let key = desk.sh("mkdir site; farthing keygen key").await;
    let _publisher = desk.start(format!(
        "exec farthing publish site --key key --label www --listen 127.0.0.1:0 \
         --resolver http://{first}"
    ));
    let path = format!("/names/www.{}", key.split_whitespace().last().unwrap());
    let knows = async |at| Call::direct(at, "GET", &path).await.status == 200;
    eventually("the record", async || knows(second).await).await;

    drop(running);
    let resolver = resolver(late);
    resolver.wait_for_log("resolving on").await;
    eventually("the stored record", async || knows(late).await).await;
}
