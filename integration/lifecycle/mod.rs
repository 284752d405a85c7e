//! Starting, reloading and stopping.

mod cluster;
mod upgrading;

use crate::harness::*;

#[tokio::test]
async fn a_taken_port_is_named_with_its_key() {
    let holder = RawOrigin::start().await;
    let taken = holder.address().to_string();

    for key in ["listen.proxy", "listen.admin"] {
        let setup = Farthing::setup().toml(format!("{key} = '{taken}'"));
        let serve = setup.run(&["serve", "--config", "farthing.toml"]).await;
        serve
            .assert_exit(1)
            .assert_complains(&taken)
            .assert_complains(key)
            .assert_complains("already in use");
    }
}

#[tokio::test]
async fn an_unreachable_origin_is_named() {
    let proxy = Farthing::start().await;
    let address = closed_port().to_string();

    let reply = proxy.get(format!("http://{address}/")).await;

    assert_contains(&reply.assert_status(502).text(), &address);
    assert_contains(&reply.text(), "refused");
}

#[tokio::test]
async fn a_reload_changes_routes_and_keeps_the_cache_the_counts_and_the_connections() {
    let old = Origin::answering(|_| Answer::fresh("old")).await;
    let new = Origin::answering(|_| Answer::fresh("new")).await;
    let mut proxy = Farthing::setup().upstream("*", &old).start().await;
    let mut client = proxy.connect().await;
    client
        .send("GET / HTTP/1.1\r\nHost: a.example\r\n\r\n")
        .await;
    client.read_through("\r\n\r\nold").await;
    let spent = proxy.spent().await;

    let route = format!(
        "[[origin]]\nhost = 'b.example'\nupstream = '{}'",
        new.url("")
    );
    proxy.reload_with(route).await;

    assert_eq!(proxy.spent().await, spent);
    proxy.get("http://a.example/").await.assert_hit();
    client
        .send("GET / HTTP/1.1\r\nHost: b.example\r\n\r\n")
        .await;
    client.read_through("\r\n\r\nnew").await;
}

#[tokio::test]
async fn a_download_lasts_through_a_reload_and_is_stored() {
    let origin = Origin::by_hand().await;
    let mut proxy = Farthing::start().await;
    let download = proxy.get(origin.url("/")).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    feed.send("before ").await;
    let download = download.await;

    proxy
        .reload_with("[[link]]\nname = 'other'\nper_gb = 2")
        .await;
    feed.send("and after").await;
    feed.finish();

    download.finish().await.assert_body("before and after");
    proxy.get(origin.url("/")).await.assert_hit();
}

#[tokio::test]
async fn a_reload_to_less_memory_gives_the_rest_back() {
    let origin = Origin::answering(|_| Answer::fresh(content(kilobytes(100)))).await;
    let mut proxy = Farthing::start().await;
    for page in 0..10 {
        proxy
            .get(origin.url(&format!("/{page}")))
            .await
            .assert_stored();
    }

    proxy.reload_with("cache.memory = '350kB'").await;

    assert_eq!(proxy.metric("farthing_store_objects").await, 3.0);
}

#[tokio::test]
async fn a_bad_file_leaves_the_old_config_running() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::setup()
        .upstream("a.example", &origin)
        .start()
        .await;
    proxy.get("http://a.example/").await.assert_stored();

    for (good, bad, cause) in [
        ("upstream", "upsteram", "did you mean `upstream`"),
        ("[cache]", "[cache", "unclosed table"),
        (
            "[cache]",
            "[access_log]\npath = 'no/such/folder'\n[cache]",
            "no/such/folder",
        ),
        (
            "proxy = \"127.0.0.1",
            "proxy = \"127.0.0.2",
            "requires a restart",
        ),
    ] {
        proxy.edit_config(good, bad);
        assert_contains(&proxy.reload().await, "config not reloaded");
        proxy.get("http://a.example/").await.assert_hit();
        assert_contains(&proxy.process.log(), cause);
        proxy.edit_config(bad, good);
    }
    assert_contains(&proxy.reload().await, "config reloaded");
}

#[tokio::test]
async fn a_drain_finishes_what_has_begun_and_takes_nothing_new() {
    let origin = Origin::by_hand().await;
    let mut proxy = with_drain("10m").await;
    let mut idle = proxy.connect().await;
    let download = proxy.get(origin.url("/begun")).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    let unanswered = proxy.get(origin.url("/asked")).http2().spawn();
    let request = origin.next().await;

    proxy.process.signal(Signal::TERM);

    assert_eq!(idle.read_to_end().await, "");
    let address = proxy.address();
    let is_closed = async || tokio::net::TcpStream::connect(address).await.is_err();
    eventually("the port to close", is_closed).await;
    feed.send("all of it").await;
    feed.finish();
    request.answer(Answer::ok("answered"));
    download.await.finish().await.assert_body("all of it");
    unanswered.await.assert_body("answered");
    proxy.process.exit().await.assert_success();
}

#[tokio::test]
async fn a_drain_waits_for_a_tunnel() {
    let origin = RawOrigin::start().await;
    let mut proxy = with_drain("10m").await;
    let mut client = proxy.connect().await;
    let target = origin.address();
    client
        .send(format!(
            "CONNECT {target} HTTP/1.1\r\nHost: {target}\r\n\r\n"
        ))
        .await;
    let mut far_end = origin.accept().await;
    assert_contains(&client.read_head().await, " 200 ");

    proxy.process.signal(Signal::TERM);
    proxy.process.wait_for_log("draining").await;

    far_end.send("still here").await;
    client.read_through("still here").await;
    drop((client, far_end));
    proxy.process.exit().await.assert_success();
}

#[tokio::test]
async fn a_drain_ends_at_its_time_out_or_at_a_second_signal() {
    for (patience, second_signal) in [("100ms", None), ("10m", Some(Signal::INT))] {
        let origin = Origin::by_hand().await;
        let mut proxy = with_drain(patience).await;
        let download = proxy.get(origin.url("/")).download();
        let feed = origin.next().await.stream(Answer::fresh(""));
        feed.send("a part").await;
        let download = download.await;

        proxy.process.signal(Signal::TERM);
        if let Some(signal) = second_signal {
            proxy.process.wait_for_log("draining").await;
            proxy.process.signal(signal);
        }

        proxy.process.exit().await.assert_success();
        download.assert_broken().await;
    }
}

async fn with_drain(patience: &str) -> Farthing {
    let timeouts = format!("timeouts = {{ drain = '{patience}', idle = '10m' }}");
    Farthing::setup().toml(timeouts).start().await
}
