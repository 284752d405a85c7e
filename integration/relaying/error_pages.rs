//! What a person is told when a request fails, and how the operator finds the cause.

use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};

use crate::browsers::CHROMIUM_FLAGS;
use crate::dashboard::browser::Browser;
use crate::harness::*;

const BROWSER: &str = "text/html,application/xhtml+xml,*/*;q=0.8";
const LOGGED: &str = "access_log.path = 'access.log'";

/// `down.example` is served from an address at which nothing listens.
fn with_site_down(upstream: SocketAddr) -> Setup {
    Farthing::setup()
        .toml("access.contact = 'IT <it@office.example>'")
        .toml(LOGGED)
        .link("secret-link", per_gb(1.0))
        .origin("down.example", format!("upstream = 'http://{upstream}'"))
}

/// The first line of the access log that has `part`.
async fn logged(proxy: &Farthing, part: &str) -> Value {
    let log = || std::fs::read_to_string(proxy.path("access.log")).unwrap();
    eventually(part, async || log().contains(part)).await;
    serde_json::from_str(log().lines().find(|line| line.contains(part)).unwrap()).unwrap()
}

#[track_caller]
fn assert_hides_internals(text: &str, upstream: SocketAddr) {
    for internal in ["secret-link", "os error", &upstream.ip().to_string()] {
        assert!(!text.contains(internal), "`{internal}` in {text}");
    }
}

#[tokio::test]
async fn a_browser_is_told_the_site_the_problem_the_next_step_and_whom_to_ask() {
    let upstream = closed_port();
    let proxy = with_site_down(upstream).start().await;

    let reply = proxy
        .get("http://down.example/")
        .header("accept", BROWSER)
        .await;

    reply
        .assert_status(502)
        .assert_header("content-type", "text/html; charset=utf-8");
    let (page, id) = (reply.text(), reply.header("x-request-id").unwrap());
    let contact = "IT &lt;it@office.example&gt;";
    for part in ["down.example", "is down", "Try again", contact, id] {
        assert_contains(&page, part);
    }
    assert_hides_internals(&page, upstream);
    assert_contains(
        logged(&proxy, id).await["error"].as_str().unwrap(),
        "secret-link",
    );
    assert_contains(&proxy.process.wait_for_log(id).await, &upstream.to_string());
}

#[tokio::test]
async fn only_trusted_clients_are_told_of_addresses_and_links() {
    for key in ["clients", "trusted"] {
        let upstream = closed_port();
        let setup = with_site_down(upstream).toml(format!("access.{key} = '127.0.0.1'"));
        let proxy = setup.start().await;
        let get = |source| proxy.get("http://down.example/").reverse().from(source);

        let trusted = get("127.0.0.1").await;
        assert_contains(&trusted.text(), "secret-link");
        assert_contains(trusted.header("proxy-status").unwrap(), "secret-link");
        let stranger = get("127.0.0.2").await;
        assert_contains(&stranger.text(), "Cannot open down.example");
        assert_hides_internals(
            &format!("{:?}{}", stranger.headers, stranger.text()),
            upstream,
        );
    }
}

#[tokio::test]
async fn a_request_keeps_its_id_from_a_child_to_its_parent() {
    let origin = Origin::serving("/", 10).await;
    let secret = "hierarchy.secret = 'sixteen characters or more'";
    let parent = Farthing::setup().toml(LOGGED).toml(secret).start().await;
    let parents = format!("hierarchy.parents = ['http://{}']", parent.address());
    let child = Farthing::setup().toml(LOGGED).toml(secret).toml(parents);
    let child = child.start().await;

    child.get(origin.url("/")).await.assert_status(200);

    let line = logged(&child, &origin.url("/")).await;
    logged(&parent, line["request_id"].as_str().unwrap()).await;
}

#[tokio::test]
async fn the_page_fits_a_phone() {
    let contact = format!("access.contact = 'https://help.example/{}'", "a".repeat(80));
    let setup = Farthing::setup().toml(contact);
    let upstream = format!("upstream = 'http://{}'", closed_port());
    let proxy = setup.origin("*", upstream).start().await;
    let browser = Browser::open(&format!("http://{}/", proxy.address())).await;
    let phone = json!({ "width": 320, "height": 568, "deviceScaleFactor": 2, "mobile": true });
    browser
        .devtools("Emulation.setDeviceMetricsOverride", phone)
        .await;

    browser.sees("h1", "Cannot open 127.0.0.1").await;
    assert_eq!(
        browser
            .evaluate("document.documentElement.scrollWidth")
            .await,
        320
    );
    assert_eq!(
        browser
            .evaluate("getComputedStyle(document.body).fontSize")
            .await,
        "17px"
    );
}

/// What Chromium shows for `url`, with `proxy` as its proxy. It resolves no name itself.
async fn browse(proxy: &Farthing, url: &str) -> String {
    let mut chromium = Command::new("chromium");
    chromium.args(CHROMIUM_FLAGS.split_whitespace());
    if rustix::process::geteuid().is_root() {
        chromium.arg("--no-sandbox");
    }
    // Only the site under test goes to the proxy. Chromium's own requests fail to resolve.
    let pac = format!(
        "function FindProxyForURL(u, h) {{ return h == 'down.example' ? 'PROXY {}' : 'DIRECT' }}",
        proxy.address()
    );
    let pac = data_encoding::BASE64.encode(pac.as_bytes());
    chromium
        .arg(format!(
            "--user-data-dir={}",
            proxy.path("profile").display()
        ))
        .arg("--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1")
        .arg(format!(
            "--proxy-pac-url=data:application/x-ns-proxy-autoconfig;base64,{pac}"
        ))
        .args(["--ignore-certificate-errors", "--dump-dom", url]);
    let shown = run(chromium).await;
    shown.stdout + &shown.stderr
}

#[tokio::test]
async fn a_failed_tunnel_is_chromiums_own_error_and_the_log_has_its_cause() {
    let parent = closed_port();
    let link = format!("parent = 'http://{parent}'");
    let proxy = Farthing::setup().toml(LOGGED).link("secret-link", link);
    let proxy = proxy.start().await;

    let shown = browse(&proxy, "https://down.example/").await;

    assert_contains(&shown, "ERR_TUNNEL_CONNECTION_FAILED");
    assert_hides_internals(&shown, parent);
    let line = logged(&proxy, "down.example:443").await;
    assert_eq!(line["status"], 502);
    assert_contains(line["error"].as_str().unwrap(), &parent.to_string());
}

#[tokio::test]
async fn chromium_shows_the_page_for_a_failed_tunnel_that_is_intercepted() {
    let parent = closed_port();
    let proxy = Farthing::setup()
        .toml("intercept = { hosts = ['down.example'], ca = 'certs' }")
        .link("secret-link", format!("parent = 'http://{parent}'"));
    proxy.run(&["cert", "localhost"]).await.assert_success();
    let proxy = proxy.start().await;

    let shown = browse(&proxy, "https://down.example/").await;

    assert_contains(&shown, "<h1>Cannot open down.example</h1>");
    assert_hides_internals(&shown, parent);
}
