//! Real browsers, and a real PAC interpreter, set themselves up from the proxy.

use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::harness::*;

#[tokio::test]
async fn chromium_finds_the_proxy_by_wpad() {
    let site = Site::start().await;

    site.is_fetched_once_for_two_profiles("--proxy-auto-detect")
        .await;
}

#[tokio::test]
async fn chromium_takes_a_pac_url() {
    let site = Site::start().await;
    let setting = format!("--proxy-pac-url=http://{}/proxy.pac", site.proxy.address());

    site.is_fetched_once_for_two_profiles(&setting).await;
}

#[tokio::test]
async fn pactester_sends_all_but_the_bypass_list_to_the_proxy() {
    let proxy = Farthing::setup()
        .toml("pac.bypass = ['*.intranet.example', '192.0.2.0/24']")
        .start()
        .await;
    let pac = Call::direct(proxy.address(), "GET", "/proxy.pac").await;
    pac.assert_header("content-type", "application/x-ns-proxy-autoconfig");
    std::fs::write(proxy.path("proxy.pac"), &pac.body).unwrap();
    let route = async |url: &str| {
        let mut pactester = Command::new("pactester");
        pactester.arg("-p").arg(proxy.path("proxy.pac"));
        pactester.args(["-u", url]);
        run(pactester)
            .await
            .assert_success()
            .stdout
            .trim()
            .to_owned()
    };

    let proxied = format!("PROXY {}; DIRECT", proxy.address());
    assert_eq!(route("http://site.example/page").await, proxied);
    assert_eq!(route("https://site.example/").await, proxied);
    assert_eq!(route("http://notintranet.example/").await, proxied);
    assert_eq!(route("http://wiki.intranet.example/").await, "DIRECT");
    assert_eq!(route("http://192.0.2.7/").await, "DIRECT");
}

#[tokio::test]
async fn the_pac_file_is_served_under_wpad_names_and_hides_no_sites_own() {
    let origin = Origin::answering(|_| Answer::ok("the site's own")).await;
    let proxy = Farthing::setup().upstream("*", &origin).start().await;

    for host in ["wpad", "wpad.office.example"] {
        let reply = proxy.get(format!("http://{host}/wpad.dat")).reverse().await;
        assert_contains(&reply.text(), "FindProxyForURL");
    }
    let reply = proxy.get("http://site.example/proxy.pac").reverse().await;
    reply.assert_body("the site's own");
}

/// The pages that rustdoc writes for a tiny crate, as `docs.example` behind a proxy.
struct Site {
    origin: Origin,
    proxy: Farthing,
    _elsewhere: Origin,
}

impl Site {
    async fn start() -> Self {
        let pages = rustdoc_pages().await;
        let origin = Origin::answering(move |request| page(pages.path(), request)).await;
        // Chromium calls its maker whatever it is told. Those requests and tunnels end here.
        let elsewhere = Origin::answering(|_| Answer::status(403)).await;
        let proxy = Farthing::setup()
            .link("direct", per_gb(1.0))
            .link(
                "dead-end",
                format!("per_gb = 1\nparent = '{}'", elsewhere.url("")),
            )
            .origin("docs.example", upstream_on("direct", &origin))
            .origin("*", upstream_on("dead-end", &elsewhere))
            .start()
            .await;
        Self {
            origin,
            proxy,
            _elsewhere: elsewhere,
        }
    }

    async fn is_fetched_once_for_two_profiles(&self, proxy_setting: &str) {
        self.browse(proxy_setting).await;
        let first_visit = self.targets_fetched();
        for kind in AWAITED {
            let fetched = first_visit.iter().any(|target| target.ends_with(kind));
            assert!(fetched, "no {kind} in {first_visit:?}");
        }

        self.browse(proxy_setting).await;

        // The browser waits for these. A font or an icon may be cut off as it exits.
        let again = self.targets_fetched().split_off(first_visit.len());
        let is_awaited = |target: &&String| AWAITED.iter().any(|kind| target.ends_with(kind));
        for target in first_visit.iter().filter(is_awaited) {
            assert!(!again.contains(target), "{target} was fetched again");
        }
        assert!(self.proxy.metric("farthing_hits_total").await >= 3.0);
    }

    /// Loads the front page in a new profile. No name resolves but `wpad`, so the page can only
    /// come through the proxy.
    async fn browse(&self, proxy_setting: &str) {
        let profile = TempDir::new().unwrap();
        let names = format!(
            "MAP wpad {}, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
            self.proxy.address()
        );
        let mut chromium = Command::new("chromium");
        chromium.args(CHROMIUM_FLAGS.split_whitespace());
        if rustix::process::geteuid().is_root() {
            chromium.arg("--no-sandbox");
        }
        chromium
            .arg(format!("--user-data-dir={}", profile.path().display()))
            .arg(format!("--host-resolver-rules={names}"))
            .args([
                proxy_setting,
                "--dump-dom",
                "http://docs.example/coins/index.html",
            ]);

        let page = run(chromium).await;

        page.assert_success().assert_prints("A quarter of a penny");
        // The site's script adds this, so the script arrived whole.
        page.assert_prints("class=\"settings-menu\"");
    }

    fn targets_fetched(&self) -> Vec<String> {
        let requests = self.origin.requests().into_iter();
        requests.map(|request| request.target).collect()
    }
}

fn upstream_on(link: &str, origin: &Origin) -> String {
    format!("links = ['{link}']\nupstream = '{}'", origin.url(""))
}

async fn rustdoc_pages() -> TempDir {
    let folder = TempDir::new().unwrap();
    let source = "//! Old money.\n/// A quarter of a penny.\npub struct Farthing;";
    std::fs::write(folder.path().join("coins.rs"), source).unwrap();
    let mut rustdoc = Command::new("rustdoc");
    rustdoc.arg(folder.path().join("coins.rs"));
    rustdoc.arg("--out-dir").arg(folder.path());
    run(rustdoc).await.assert_success();
    folder
}

fn page(root: &Path, request: &Seen) -> Answer {
    let path = root.join(request.target.trim_start_matches('/'));
    let media_type = mime_guess::from_path(&path).first_or_octet_stream();
    match std::fs::read(path) {
        Ok(content) => Answer::file(request, &content.into()).header("content-type", media_type),
        Err(_) => Answer::status(404).cache_control("max-age=3600"),
    }
}

const AWAITED: [&str; 3] = [".html", ".css", ".js"];
pub const CHROMIUM_FLAGS: &str = "--headless --disable-gpu --disable-quic --no-first-run \
    --disable-background-networking --disable-component-update --disable-sync";
