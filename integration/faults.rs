//! What goes wrong around the process: its descriptors, its clock, its resolver, its config.

use std::cell::Cell;

use futures_util::future::join_all;

use crate::harness::*;

#[tokio::test]
async fn with_no_descriptors_left_hits_are_served_and_all_recovers() {
    let origin = Origin::answering(|_| Answer::fresh("page").header("connection", "close")).await;
    let proxy = Farthing::start().await;
    let mut wire = proxy.connect().await;
    let mut get = async |path| {
        let (url, host) = (origin.url(path), origin.host());
        wire.send(format!("HEAD {url} HTTP/1.1\r\nhost: {host}\r\n\r\n"))
            .await;
        wire.read_head().await
    };
    proxy.get(origin.url("/held")).await.assert_stored();
    assert_contains(&get("/held").await, "; hit");

    let limit = |most| format!("prlimit --pid {} --nofile={most}:", proxy.process.id());
    Desk::empty().sh(limit(0)).await;
    assert_contains(&get("/held").await, "; hit");
    assert_contains(&get("/new").await, "Too many open files");
    let queued = proxy.get(origin.url("/queued")).spawn();
    proxy.process.wait_for_log("cannot accept").await;

    Desk::empty().sh(limit(1_000)).await;
    queued.await.assert_body("page");
    assert_contains(&get("/new").await, "200 OK");
}

/// Starts a proxy by a script of the test's own, which ends in `exec` and any wrapper.
async fn wrapped(desk: &Desk, script: &str) -> (Process, std::net::SocketAddr) {
    let address = closed_port();
    let listen = format!("listen = {{ proxy = '{address}', admin = '127.0.0.1:0' }}");
    let access = "access.clients = '127.0.0.0/8'";
    desk.write(
        "farthing.toml",
        format!("state_dir = 'state'\n{listen}\n{access}"),
    );
    let process = desk.start(format!("{script} farthing serve --config farthing.toml"));
    process.wait_for_log("ready").await;
    (process, address)
}

#[tokio::test]
async fn a_clock_that_jumps_ages_the_cache_and_harms_nothing() {
    let origin = Origin::answering(|request| Answer::fresh(request.index.to_string())).await;
    let desk = Desk::empty();
    desk.write("clock", "+0");
    let script = "export LD_PRELOAD=$(faketime now printenv LD_PRELOAD) FAKETIME_NO_CACHE=1 \
                  FAKETIME_TIMESTAMP_FILE=clock FAKETIME_DONT_FAKE_MONOTONIC=1; exec";
    let (mut process, address) = wrapped(&desk, script).await;
    let get = |path| Call::through(address, "GET", &origin.url(path));
    let jump = |to| desk.sh(format!("echo {to} > next; mv next clock"));
    get("/a").await.assert_body("0");

    jump("+400d").await;
    get("/a").await.assert_body("1");
    let has_turned = async || desk.sh("ls state/ledger/*.jsonl | wc -l").await == "2";
    eventually("a new billing period", has_turned).await;
    jump("-400d").await;
    get("/b").await.assert_body("2");
    get("/b").await.assert_hit();
    jump("+0").await;
    get("/c").await.assert_body("3");
    get("/c").await.assert_hit();
    process.signal(Signal::TERM);
    process.exit().await.assert_success();
}

#[tokio::test]
async fn a_resolver_that_cannot_be_reached_is_named_at_once() {
    let desk = Desk::empty();
    let script = r#"exec unshare --map-root-user --net sh -c 'ip link set lo up; exec "$@"' -"#;
    let (process, address) = wrapped(&desk, script).await;
    let inside = format!("nsenter -t {} -U -n --preserve-credentials", process.id());
    let curl = format!("{inside} curl -si -x {address} http://a.example/");
    let page = desk.sh(curl).await;
    assert_contains(&page, "error=dns_");
    assert_contains(&page, "a.example");
}

#[tokio::test]
async fn reloads_and_renewed_certificates_fail_no_request() {
    let origin = Origin::answering(|request| Answer::file(request, &content(5_000))).await;
    let setup = Farthing::setup().upstream("*", &origin).toml(
        "listen.tls = '127.0.0.1:0'
         tls.certificates = [{ certificate = 'certs/localhost.pem', key = 'certs/localhost.key' }]",
    );
    setup.run(&["cert"]).await.assert_success();
    let (proxy, is_over) = (setup.start().await, Cell::new(false));
    let (ca, address) = (proxy.path("certs/ca.pem"), proxy.tls_address());
    let serial =
        format!("openssl s_client -connect {address} </dev/null | openssl x509 -serial -noout");
    let first = Desk::empty().sh(&serial).await;

    let browse = async |client: usize| {
        let (desk, mut round) = (Desk::empty(), 0);
        while !is_over.get() {
            round += 1;
            let urls = format!("https://{address}/{client}/{round}/[1-10]");
            desk.sh(format!("curl -fsS --cacert {ca:?} -o '#1' '{urls}'"))
                .await;
            assert!((1..=10).all(|file| desk.read(&file.to_string()) == content(5_000)));
        }
    };
    tokio::join!(join_all((0..3).map(browse)), async {
        for _ in 0..8 {
            proxy.run(&["cert", "--force"]).await.assert_success();
            assert_contains(&proxy.reload().await, "config reloaded");
        }
        is_over.set(true);
    });
    assert_ne!(Desk::empty().sh(&serial).await, first);
}
