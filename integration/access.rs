//! Who may use the proxy, and who the admin port.

use data_encoding::BASE64;

use crate::harness::*;

#[tokio::test]
async fn without_good_credentials_nothing_is_fetched_or_served() {
    let origin = Origin::answering(|_| Answer::fresh("members only")).await;
    let proxy = Farthing::setup()
        .toml("access.users = [{ name = 'ada', password = 'lovelace' }]")
        .start()
        .await;
    let get = || proxy.get(origin.url("/"));
    let get_as = |user: &str| get().header("proxy-authorization", basic(user));

    get_as("ada:lovelace").await.assert_body("members only");

    assert_eq!(origin.last_request().header("proxy-authorization"), None);
    let challenge = get().await;
    challenge.assert_status(407);
    assert_contains(challenge.header("proxy-authenticate").unwrap(), "Basic");
    get().reverse().await.assert_status(407);
    get().http2().await.assert_status(407);
    for wrong in ["ada:", "ada:lovelace2", "ada", "bob:lovelace", ":lovelace"] {
        get_as(wrong).await.assert_status(407);
    }
    get_as("ada:lovelace").await.assert_hit();
    assert_eq!(origin.requests_seen(), 1);
}

#[tokio::test]
async fn a_stranger_gets_only_the_sites_that_have_an_upstream() {
    let origin = Origin::answering(|_| Answer::fresh("page")).await;
    let proxy = Farthing::setup()
        .toml("access.clients = ['127.0.0.1/32']")
        .upstream("shop.example", &origin)
        .start()
        .await;
    let as_stranger = |url: &str| proxy.get(url).from("127.0.0.9");

    proxy.get(origin.url("/")).await.assert_body("page");

    let refused = as_stranger(&origin.url("/")).await;
    assert_contains(&refused.assert_status(403).text(), "access.clients");
    let shop = as_stranger("http://shop.example/").reverse().await;
    shop.assert_body("page");
}

#[tokio::test]
async fn the_admin_token_guards_all_but_the_health_check() {
    let proxy = Farthing::setup()
        .toml(format!("access.admin_token = '{TOKEN}'"))
        .start()
        .await;
    let metrics_with = |value: String| {
        proxy
            .admin("GET", "/metrics")
            .header("authorization", value)
    };

    for path in ["/", "/metrics", "/api/bill", "/api/explain", "/api/status"] {
        proxy.admin("GET", path).await.assert_status(401);
    }
    metrics_with(format!("Bearer {TOKEN}x"))
        .await
        .assert_status(401);
    metrics_with(format!("Bearer {TOKEN}"))
        .await
        .assert_status(200);
    metrics_with(basic(&format!("anyone:{TOKEN}")))
        .await
        .assert_status(200);
    proxy.admin("GET", "/healthz").await.assert_status(200);

    let refused = proxy.command(&["purge", "--group", "news"]).await;
    refused.assert_exit(1).assert_complains("--token");
    let allowed = ["purge", "--group", "news", "--token", TOKEN];
    proxy.command(&allowed).await.assert_success();
}

#[tokio::test]
async fn a_page_on_another_site_cannot_purge() {
    let origin = Origin::serving("/file", 100).await;
    let proxy = Farthing::start().await;
    let url = origin.url("/file");
    let path = format!("/api/purge?url={url}");
    proxy.get(&url).await.assert_stored();

    for (field, value) in [
        ("origin", "http://elsewhere.example"),
        ("origin", "null"),
        ("origin", &format!("http://{}", proxy.address())),
        ("sec-fetch-site", "cross-site"),
    ] {
        let write = proxy.admin("POST", &path).header(field, value).await;
        write.assert_status(403);
    }
    // An <img> needs no permission, so a GET must change nothing.
    proxy.admin("GET", &path).await.assert_status(405);
    proxy.get(&url).await.assert_hit();

    let own_page = format!("http://{}", proxy.admin_address());
    let write = proxy.admin("POST", &path).header("origin", own_page).await;
    assert_eq!(write.json()["purged"], 1);
}

#[tokio::test]
async fn the_admin_port_answers_only_to_its_own_names() {
    let proxy = Farthing::setup()
        .toml("access.admin_hosts = ['cache.example']")
        .start()
        .await;
    let metrics_at = |host| proxy.admin("GET", "/metrics").header("host", host);

    for host in ["localhost:3129", "[::1]:3129", "Cache.Example"] {
        metrics_at(host).await.assert_status(200);
    }
    for host in ["rebound.example", "localhost.rebound.example", ""] {
        let refused = metrics_at(host).await;
        assert_contains(&refused.assert_status(403).text(), "admin_hosts");
    }
}

fn basic(user_and_password: &str) -> String {
    format!("Basic {}", BASE64.encode(user_and_password.as_bytes()))
}

const TOKEN: &str = "a-token-for-this-test";
