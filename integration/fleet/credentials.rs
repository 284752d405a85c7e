//! Credentials that farthing holds for an upstream, and who may use them.

use super::{get, mount};
use crate::harness::*;

const PASSWORD: &str = "credentials = { user = 'ci', password = 'hunter2' }";
const BASIC: &str = "Basic Y2k6aHVudGVyMg==";

/// Serves only those who send `authorization`, and starts a session for them.
async fn private(authorization: &'static str) -> Origin {
    Origin::answering(move |seen| match seen.header("authorization") {
        Some(given) if given == authorization => {
            Answer::fresh("private").header("set-cookie", "session=1")
        }
        _ => Answer::status(401).header("www-authenticate", "Basic realm=\"r\""),
    })
    .await
}

#[tokio::test]
async fn a_password_or_a_token_is_used_to_read_and_never_to_write() {
    let token = "credentials = { token_file = 'token' }";
    for (keys, authorization) in [(PASSWORD, BASIC), (token, "Bearer hunter2")] {
        let upstream = private(authorization).await;
        let setup = Farthing::setup().file("token", "hunter2\n");
        let proxy = mount(setup, &upstream.url(""), keys).start().await;

        let read = get(&proxy, "/file").await;
        read.assert_body("private").assert_no_header("set-cookie");
        get(&proxy, "/file").await.assert_hit();

        let call = |method| Call::direct(proxy.address(), method, "/other");
        for method in ["PUT", "POST", "DELETE", "TRACE"] {
            call(method).await.assert_status(401);
        }
        let disguised = call("GET").header("x-http-method-override", "DELETE");
        disguised.await.assert_status(401);
        (get(&proxy, "/token?scope=repository:a:push").await).assert_status(401);
        let own = call("PUT").header("authorization", authorization);
        own.await.assert_status(200);
        assert!(!proxy.process.log().contains("hunter2"));
    }
}

#[tokio::test]
async fn by_default_credentials_serve_only_the_clients_and_users_of_access() {
    let upstream = private(BASIC).await;
    let access = "access.clients = ['127.0.0.1']";
    let setup = mount(Farthing::setup().toml(access), &upstream.url(""), PASSWORD);
    let proxy = setup.start().await;

    get(&proxy, "/file").await.assert_body("private");
    (get(&proxy, "/file").from("127.0.0.2").await).assert_status(403);
}

#[tokio::test]
async fn allow_names_the_users_and_teams_that_are_served() {
    let upstream = private(BASIC).await;
    let setup = Farthing::setup().toml(
        "access.users = [{ name = 'ann', password = 'a' }, { name = 'bob', password = 'b' }]
         team = [{ name = 'ml', clients = ['127.0.0.2'] }]",
    );
    let keys = format!("allow = ['ann', 'ml']\n{PASSWORD}");
    let proxy = mount(setup, &upstream.url(""), &keys).start().await;
    let as_user = |basic| get(&proxy, "/file").header("authorization", basic);

    as_user("Basic YW5uOmE=").await.assert_body("private");
    (get(&proxy, "/file").from("127.0.0.2").await).assert_hit();
    as_user("Basic Ym9iOmI=").await.assert_status(403);
    let anonymous = get(&proxy, "/file").await;
    let challenge = anonymous.assert_status(401).header("www-authenticate");
    assert_contains(challenge.unwrap(), "Basic");
}

#[tokio::test]
async fn bad_credentials_or_names_are_refused_with_their_cause() {
    let upstream = "upstream = 'http://u.example'\n";
    for (keys, cause) in [
        (PASSWORD.to_owned(), "add one"),
        (format!("{upstream}credentials.user = 'a'"), "or else only"),
        (format!("{upstream}allow = ['nobody']"), "no user or team"),
    ] {
        let setup = Farthing::setup().origin("h", keys);
        (setup.run(&["check", "farthing.toml"]).await).assert_complains(cause);
    }
}
