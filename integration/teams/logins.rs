//! Logging in at a mirror, and wrong passwords.

use std::time::{Duration, Instant};

use super::*;

#[tokio::test]
async fn a_mirror_keeps_a_user_s_credentials_and_forwards_any_others() {
    let origin = files(10).await;
    let proxy = two_teams("")
        .upstream("mirror.example", &origin)
        .start()
        .await;
    let get = |path: usize, credentials: &str| {
        let call = proxy.get(format!("http://mirror.example/{path}")).reverse();
        call.header("authorization", credentials)
    };

    let own = [
        &basic("ann", "ann-secret"),
        "Bearer ann:ann-secret",
        "token ann:ann-secret",
        "ann:ann-secret",
        &basic("__token__", "ann:ann-secret"),
        &basic("", "ann:ann-secret"),
        &basic("ann:ann-secret", ""),
        &basic("ann:ann-secret", "x-oauth-basic"),
    ];
    for (path, credentials) in own.into_iter().enumerate() {
        get(path, credentials).await.assert_stored();
        assert_eq!(origin.last_request().header("authorization"), None);
    }
    for credentials in [
        &basic("ann", "upstream's"),
        &basic("dee", "x"),
        &basic("__token__", "ann:upstream's"),
        "Bearer token",
    ] {
        get(9, credentials).await.assert_status(200);
        assert_eq!(
            origin.last_request().header("authorization"),
            Some(credentials)
        );
    }
    for name in ["private-token", "x-api-key"] {
        let call = proxy.get(format!("http://mirror.example/{name}")).reverse();
        call.header(name, "ann:ann-secret").await.assert_stored();
        assert_eq!(origin.last_request().header(name), None);
    }
    assert_eq!(row(&proxy, "users", "ann").await["requests"], 10);
}

#[tokio::test]
async fn guessing_is_slowed_on_both_ports_and_the_right_password_still_works() {
    let origin = files(10).await;
    let access = "access = { clients = [], admin_token = 'a-token-that-is-long' }";
    let proxy = two_teams("").toml(access).start().await;
    let at_proxy = |password: &str| {
        let call = proxy.get(origin.url("/a"));
        call.header("proxy-authorization", basic("ann", password))
    };
    let at_admin = |token: &str| {
        proxy
            .admin("GET", "/api")
            .header("authorization", basic("", token))
    };

    let guess = async |call: &dyn Fn(&str) -> Call, status, right| {
        let start = Instant::now();
        for n in 0..11 {
            call(&n.to_string()).await.assert_status(status);
        }
        call(right).await.assert_status(200);
        assert!(start.elapsed() >= Duration::from_secs(2));
    };
    tokio::join!(
        guess(&at_proxy, 407, "ann-secret"),
        guess(&at_admin, 401, "a-token-that-is-long")
    );
    let warning = "127.0.0.1 has sent many wrong passwords";
    proxy.process.wait_for_log(warning).await;
}
