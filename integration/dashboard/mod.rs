//! The dashboard in a real browser, and the API behind it.

mod advice;
pub mod browser;
mod links;
mod lookup;
mod sign_in;
mod teams;

use serde_json::json;

use self::browser::Browser;
use crate::harness::*;

#[tokio::test]
async fn it_starts_empty_follows_the_traffic_and_says_when_the_proxy_has_gone() {
    let origin = Origin::answering(|request| match request.target.as_str() {
        "/news" => Answer::ok(content(megabytes(3))).cache_control("no-store"),
        _ => Answer::fresh(content(megabytes(1))),
    })
    .await;
    let setup = Farthing::setup().toml("billing.currency = 'EUR'");
    let mut proxy = setup.route(&origin, per_gb(1000.0)).start().await;
    let browser = dashboard(&proxy).await;

    browser.sees("#advice", "No traffic yet").await;
    browser.sees("#spent", "0.00").await;
    browser.sees("#links", "link-0").await;
    assert_no_broken_figures(&browser).await;

    for path in ["/map", "/map", "/map", "/news"] {
        proxy.get(origin.url(path)).await;
    }
    browser.sees("#spent", "4.00").await;
    browser.sees("#saved", "2.00").await;
    browser.sees("#advice", "response_headers").await;
    browser.sees("#misses", "no-store").await;
    browser
        .sees("#origins", &origin.address().ip().to_string())
        .await;
    browser.tab_to("#chart").await;
    browser.sees("#legend", "6.00").await;
    assert_no_broken_figures(&browser).await;
    browser.assert_quiet_console().await;

    proxy.stop().await;
    browser.sees("#trouble", "is not responding").await;
    browser.sees("#spent", "4.00").await;
}

#[tokio::test]
async fn behind_the_token_a_keyboard_explains_and_purges_a_url_that_holds_markup() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::setup()
        .toml(format!(
            "access.admin_token = '{TOKEN}'\nbilling.currency = '<i>X</i>'"
        ))
        .start()
        .await;
    let url = origin.url("/&lt;b&gt;'%3Cimg%20src=x%3E");
    proxy.get(&url).await.assert_stored();
    let browser = Browser::open(&format!("http://me:{TOKEN}@{}/", proxy.admin_address())).await;
    browser.sees("#spent", "<i>X</i>").await;

    browser.tab_to("#url").await;
    browser.press(&(url.clone() + Browser::ENTER)).await;
    browser.sees("#answer", &url).await;
    browser.sees("#answer", "it is fresh").await;

    browser.tab_to("#purge").await;
    browser.press(Browser::ENTER).await;
    browser.sees("#answer", "Purged 1 response").await;
    proxy.get(&url).await.assert_miss();

    let markup = "<img src=x onerror=alert(1)>";
    browser.tab_to("#url").await;
    browser
        .press(&format!("ftp://a.example/{markup}{}", Browser::ENTER))
        .await;
    browser.sees("#answer", markup).await;
    let made = "document.querySelectorAll('main img, main i, main b').length";
    assert_eq!(browser.evaluate(made).await, 0);
}

#[tokio::test]
async fn the_demo_stays_up_and_its_dashboard_fits_a_phone_in_the_dark() {
    let demo = Process::start(farthing_command(["demo", "--requests", "1", "--stay"]));
    let announcement = demo.wait_for_log("dashboard").await;
    let browser = Browser::open(announcement.split_whitespace().last().unwrap()).await;
    let background = "getComputedStyle(document.body).backgroundColor";
    let light = browser.evaluate(background).await;

    let phone = json!({ "width": 340, "height": 700, "deviceScaleFactor": 1, "mobile": true });
    let dark = json!({ "features": [{ "name": "prefers-color-scheme", "value": "dark" }] });
    browser
        .devtools("Emulation.setDeviceMetricsOverride", phone)
        .await;
    browser.devtools("Emulation.setEmulatedMedia", dark).await;

    browser.sees("#origins", "maps.example").await;
    browser.sees("#links", "allowance").await;
    let width = browser.evaluate("document.documentElement.scrollWidth");
    assert_eq!(width.await, 340);
    assert_ne!(browser.evaluate(background).await, light);
    browser.assert_quiet_console().await;
}

#[tokio::test]
async fn the_status_and_the_metrics_tell_of_a_link_that_is_down() {
    let origin = Origin::serving("/file", 100).await;
    let parent = format!("parent = 'http://{}'", closed_port());
    let proxy = Farthing::with_capacity(megabytes(5))
        .link("broken", format!("per_gb = 0\n{parent}"))
        .link("plan", "per_gb = 8\nallowance = '1 GB'")
        .start()
        .await;
    proxy.get(origin.url("/file")).await.assert_status(200);

    let status = proxy.admin("GET", "/api/status").await.json();
    let (broken, plan) = (&status["links"][0], &status["links"][1]);
    assert_contains(broken["health"].as_str().unwrap(), "down: ");
    assert_eq!(plan["health"], "up");
    assert_eq!(plan["allowance_bytes"], 1_000_000_000);
    assert_eq!(status["memory"]["capacity_bytes"], 5_000_000);
    let metrics = proxy.metrics().await;
    assert_eq!(metrics.sum(r#"farthing_link_down{link="broken"}"#), 1.0);
    assert_eq!(metrics.sum(r#"farthing_link_down{link="plan"}"#), 0.0);
    let used = (origin.bytes_sent() + origin.bytes_received()) as f64;
    assert_eq!(
        metrics.sum("farthing_link_allowance_left_bytes"),
        1e9 - used
    );
}

#[tokio::test]
async fn the_bill_keeps_its_history_over_a_restart_and_can_be_cut_short() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let mut proxy = Farthing::setup().upstream("*", &origin).start().await;
    for host in ["a", "b", "c"] {
        proxy.get(format!("http://{host}.example/")).await;
    }
    let before = proxy.admin("GET", "/api/bill").await.json();
    proxy.stop().await;
    proxy.restart().await;

    let bill = proxy.admin("GET", "/api/bill?top=1").await.json();
    let history = bill["history"].as_array().unwrap();
    assert!(history.len() >= before["history"].as_array().unwrap().len());
    assert_eq!(history.last().unwrap()["cost"], before["cost"]);
    assert_eq!(bill["origins"][1]["name"], "(other)");
    assert_eq!(bill["origins"][1]["requests"], 2);
    proxy
        .admin("GET", "/api/bill?top=x")
        .await
        .assert_status(400);
}

#[tokio::test]
async fn the_other_farthings_are_shown_with_their_health() {
    let (origin, away) = (Origin::serving("/a", 10).await, closed_port());
    let toml = format!(
        "hierarchy = {{ secret = '{TOKEN}', parents = 'http://{away}' }}
         sharing.name = 'here'
         peer = [{{ name = 'isp-b', url = 'http://{away}', secret = '{TOKEN}' }}]"
    );
    let proxy = Farthing::setup().toml(toml).start().await;
    proxy.get(origin.url("/a")).await.assert_stored();

    let browser = dashboard(&proxy).await;
    for part in ["Parent", "down", "isp-b", "Received"] {
        browser.sees("#peers", part).await;
    }
    assert_no_broken_figures(&browser).await;
    browser.assert_quiet_console().await;
}

async fn dashboard(proxy: &Farthing) -> Browser {
    Browser::open(&address_of(proxy)).await
}

fn address_of(proxy: &Farthing) -> String {
    format!("http://{}/", proxy.admin_address())
}

async fn assert_no_broken_figures(browser: &Browser) {
    let page = browser.text("body").await;
    for broken in ["NaN", "undefined", "null", "Infinity", "∞"] {
        assert!(!page.contains(broken), "{page}");
    }
}

const TOKEN: &str = "a-token-for-this-test";
