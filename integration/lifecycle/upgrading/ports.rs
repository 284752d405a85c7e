//! The ports stay open, and open requests finish.

use std::cell::Cell;
use std::os::unix::fs::{PermissionsExt, symlink};

use super::*;

#[tokio::test]
async fn a_slow_download_outlasts_the_drain_time_while_the_new_process_serves() {
    let (slow, quick) = (Origin::by_hand().await, Origin::serving("/", 10).await);
    let mut proxy = Farthing::setup()
        .toml("timeouts.drain = '1ms'")
        .start()
        .await;
    let download = slow_download(&proxy, &slow, megabytes(2)).await;

    let new = upgrade(&proxy.process).await;

    proxy.get(quick.url("/")).await.assert_body(content(10));
    assert_eq!(
        proxy.admin("GET", "/api/status").await.json()["pid"],
        new.pid
    );
    proxy.admin("GET", "/readyz").await.assert_status(200);
    finish(download, content(megabytes(2))).await;
    exited(&mut proxy.process).await;
    new.stop().await;
    proxy.process.exit().await.assert_success();
}

#[tokio::test]
async fn a_request_whose_headers_are_slow_is_answered_after_idle_connections_have_closed() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;
    let request = "GET / HTTP/1.1\r\nHost: a.example\r\n\r\n";
    let (mut new, mut slow) = (proxy.connect().await, proxy.connect().await);
    let mut idle = proxy.connect().await;
    for client in [&mut slow, &mut idle] {
        client.send(request).await;
        client.read_through("page").await;
    }
    slow.send(&request[..20]).await;

    let _successor = upgrade(&proxy.process).await;
    assert_eq!(idle.read_to_end().await, "");
    // Longer than the steps in which connections notice that they are idle.
    tokio::time::sleep(std::time::Duration::from_secs(2)).await;

    for (client, rest) in [(&mut new, request), (&mut slow, &request[20..])] {
        client.send(rest).await;
        assert_contains(&client.read_to_end().await, "\r\n\r\npage");
    }
}

#[tokio::test]
async fn no_request_fails_through_three_upgrades() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;
    let is_done = Cell::new(false);
    let new_connections = async {
        while !is_done.get() {
            proxy.get("http://a.example/").await.assert_body("page");
            proxy.admin("GET", "/readyz").await.assert_status(200);
        }
    };
    // This client never retries: it reconnects only when it is told to.
    let kept_connections = async {
        while !is_done.get() {
            let (mut client, mut is_kept) = (proxy.connect().await, true);
            while is_kept && !is_done.get() {
                client
                    .send("GET / HTTP/1.1\r\nHost: a.example\r\n\r\n")
                    .await;
                let response = client.read_through("\r\n\r\npage").await;
                is_kept = !response.contains("connection: close");
            }
        }
    };
    let upgrades = async {
        let second = upgrade(&proxy.process).await;
        let third = second.upgrade(&proxy.process).await;
        let fourth = third.upgrade(&proxy.process).await;
        third.exit().await;
        is_done.set(true);
        fourth
    };
    tokio::join!(new_connections, kept_connections, upgrades);
}

#[tokio::test]
async fn a_setting_that_needs_a_restart_is_changed_by_an_upgrade() {
    let (origin, first) = (Origin::serving("/", 10).await, closed_port());
    let proxy = Farthing::setup().toml(format!("listen.proxy = '{first}'"));
    let mut proxy = proxy.start().await;
    let second = closed_port();
    proxy.edit_config(&first.to_string(), &second.to_string());
    proxy.edit_config("[cache]", "[cache]\ndisk = '10MB'");

    let _new = upgrade(&proxy.process).await;

    exited(&mut proxy.process).await;
    let reply = Call::through(second, "GET", &origin.url("/")).await;
    reply.assert_body(content(10));
    assert!(tokio::net::TcpStream::connect(first).await.is_err());
    assert!(proxy.admin("GET", "/api/status").await.json()["disk"].is_object());
}

#[tokio::test]
async fn an_upgrade_can_widen_the_address_of_a_port() {
    let desk = Desk::empty();
    desk.write("farthing.toml", "listen.proxy = '127.0.0.1:3128'");
    let script = "ip link set lo up; exec farthing serve --config farthing.toml";
    let process = desk.start(format!(
        "exec unshare --map-root-user --net sh -c '{script}'"
    ));
    process.wait_for_log(" ready").await;
    desk.write(
        "farthing.toml",
        "listen.proxy = '0.0.0.0:3128'\naccess.clients = '10.0.0.0/8'",
    );

    let _new = upgrade(&process).await;

    let is_announced = async || process.log().contains("clients on 0.0.0.0:3128");
    eventually("the new address", is_announced).await;
}

#[tokio::test]
async fn an_upgrade_runs_whatever_is_now_at_the_path_that_was_started() {
    let desk = Desk::empty();
    let listen = "listen = { proxy = '127.0.0.1:0', admin = '127.0.0.1:0' }";
    desk.write("farthing.toml", listen);
    symlink(env!("CARGO_BIN_EXE_farthing"), desk.path("current")).unwrap();
    let process = desk.start("exec ./current serve --config farthing.toml");
    process.wait_for_log(" ready").await;

    std::fs::remove_file(desk.path("current")).unwrap();
    process.signal(Signal::USR2);
    assert_contains(&process.wait_for_log("not upgraded").await, "cannot run");

    desk.write(
        "current",
        "#!/bin/sh\necho release 2 >&2\nexec farthing \"$@\"",
    );
    std::fs::set_permissions(desk.path("current"), PermissionsExt::from_mode(0o755)).unwrap();
    let _new = upgrade(&process).await;
    assert_contains(&process.log(), "release 2");
}

#[tokio::test]
async fn stopping_the_new_process_gives_the_old_one_the_drain_time() {
    let origin = Origin::by_hand().await;
    let setup = Farthing::setup().toml("timeouts.drain = '100ms'");
    let mut proxy = setup.start().await;
    let (_feed, download) = slow_download(&proxy, &origin, 100).await;

    upgrade(&proxy.process).await.stop().await;

    proxy.process.exit().await.assert_success();
    download.assert_broken().await;
}

#[tokio::test]
async fn a_draining_node_is_healthy_but_not_ready() {
    let origin = Origin::by_hand().await;
    let setup = Farthing::setup().toml("access.admin_token = '0123456789abcdef'");
    let mut proxy = setup.toml("timeouts.drain = '10m'").start().await;
    proxy.admin("GET", "/readyz").await.assert_status(200);
    let download = slow_download(&proxy, &origin, 100).await;

    proxy.process.signal(Signal::TERM);

    let is_unready = async || proxy.admin("GET", "/readyz").await.status == 503;
    eventually("/readyz to fail", is_unready).await;
    proxy.admin("GET", "/healthz").await.assert_status(200);
    finish(download, content(100)).await;
    proxy.process.exit().await.assert_success();
}
