//! Credentials that farthing holds for an upstream, and who may use them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::SeqCst};

use super::{get, mount, sha256};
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

/// Gives the token `t` for the password, or answers with the status that is set.
async fn token_service() -> (Origin, Arc<AtomicU16>) {
    let status = Arc::new(AtomicU16::new(200));
    let now = status.clone();
    let service = Origin::answering(move |seen| match seen.header("authorization") {
        Some(BASIC) => Answer::status(now.load(SeqCst)).body(r#"{"token":"t"}"#),
        _ => Answer::status(401),
    });
    (service.await, status)
}

async fn registry(setup: OriginSetup, realm: String) -> Origin {
    let challenge = format!(r#"Bearer realm="{realm}",service="r",scope="repository:app:pull""#);
    let answer = move |seen: &Seen| match seen.header("authorization") {
        Some("Bearer t") => Answer::file(seen, &content(1_000)),
        _ => Answer::status(401).header("www-authenticate", &challenge),
    };
    setup.answering(answer).await
}

async fn registry_mirror(registry: &Origin) -> Farthing {
    let keys = format!("preset = 'oci'\n{PASSWORD}");
    (mount(Farthing::setup(), &registry.url(""), &keys).start()).await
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
async fn a_refusal_of_the_credentials_is_logged_once_and_without_them() {
    let upstream = private("Basic another").await;
    for keys in [
        PASSWORD,
        "credentials.token = 'hunter2'",
        &format!("preset = 'oci'\n{PASSWORD}"),
    ] {
        let mut proxy = (mount(Farthing::setup(), &upstream.url(""), keys).start()).await;
        for _ in 0..3 {
            get(&proxy, "/v2/app/tags/list").await.assert_status(401);
        }
        proxy.stop().await;
        let log = proxy.process.log();
        assert_eq!(
            log.matches("check the origin's `credentials`").count(),
            1,
            "{log}"
        );
        assert!(
            !log.contains("hunter2") && !log.contains(&BASIC[6..]),
            "{log}"
        );
    }
}

#[tokio::test]
async fn a_registry_token_is_obtained_once_and_stays_in_the_proxy() {
    let (service, _) = token_service().await;
    let registry = registry(Origin::setup(), service.url("/token")).await;
    let proxy = registry_mirror(&registry).await;

    let pulls = (0..8).map(|tag| get(&proxy, &format!("/v2/app/manifests/{tag}")).spawn());
    for pull in pulls.collect::<Vec<_>>() {
        (pull.await.assert_body(content(1_000))).assert_no_header("www-authenticate");
    }
    get(&proxy, "/v2/app/tags/list").await.assert_status(200);

    assert_eq!(service.requests_seen(), 1);
    let asked = service.last_request().target;
    assert_eq!(asked, "/token?service=r&scope=repository%3Aapp%3Apull");
    let sent_password = |seen: &Seen| seen.header("authorization") == Some(BASIC);
    assert!(!registry.requests().iter().any(sent_password));
    get(&proxy, "/v2/auth").await.assert_status(401);
    let push = Call::direct(proxy.address(), "POST", "/v2/app/blobs/uploads/");
    push.await.assert_status(401);
}

#[tokio::test]
async fn a_token_service_that_is_down_is_an_outage_and_not_a_refusal() {
    let (service, status) = token_service().await;
    let registry = registry(Origin::setup(), service.url("/token")).await;
    let proxy = registry_mirror(&registry).await;
    let tag = "/v2/app/manifests/latest";
    get(&proxy, tag).await.assert_status(200);

    status.store(503, SeqCst);
    // A reload forgets the token.
    proxy.reload().await;
    get(&proxy, tag).await.assert_body(content(1_000));
    proxy
        .process
        .wait_for_log("token service answered 503")
        .await;
}

#[tokio::test]
async fn a_client_with_its_own_token_does_not_cost_the_others_their_copy_in_an_outage() {
    let status = Arc::new(AtomicU16::new(200));
    let now = status.clone();
    let upstream = Origin::answering(move |seen| match seen.header("authorization") {
        Some(_) => (Answer::status(now.load(SeqCst)).header("etag", "\"1\"")).body("{}"),
        None => Answer::status(401),
    });
    let upstream = upstream.await;
    let keys = format!("preset = 'npm'\n{PASSWORD}");
    let setup = mount(Farthing::setup(), &upstream.url(""), &keys);
    let proxy = setup.start().await;
    let with_token = |token| get(&proxy, "/left-pad").header("authorization", token);
    get(&proxy, "/left-pad").await.assert_body("{}");
    let own = with_token("Bearer own").header("cache-control", "no-cache");
    own.await.assert_body("{}");

    status.store(503, SeqCst);
    get(&proxy, "/left-pad").await.assert_body("{}");
    with_token("Bearer unknown").await.assert_status(503);
}

#[tokio::test]
async fn an_https_registry_may_not_send_the_password_to_plain_http() {
    let (service, _) = token_service().await;
    let registry = registry(Origin::setup().tls(&["http/1.1"]), service.url("/token")).await;
    let keys = format!("preset = 'oci'\n{PASSWORD}");
    let setup = mount(Farthing::setup().trust(&registry), &registry.url(""), &keys);
    let proxy = setup.start().await;

    (get(&proxy, "/v2/app/manifests/latest").await).assert_status(401);
    proxy.process.wait_for_log("token service does not").await;
    assert_eq!(service.requests_seen(), 0);
}

#[tokio::test]
async fn a_layer_that_needed_the_credentials_is_not_served_by_another_origin() {
    let (service, _) = token_service().await;
    let private = registry(Origin::setup(), service.url("/token")).await;
    let public = Origin::answering(|_| Answer::status(404)).await;
    let keys = format!("preset = 'oci'\nnamespace = 'private.example'\n{PASSWORD}");
    let setup = mount(Farthing::setup(), &private.url(""), &keys);
    let proxy = (mount(setup, &public.url(""), "preset = 'oci'").start()).await;

    let blob = format!("/v2/app/blobs/sha256:{}", sha256(&content(1_000)));
    let named = format!("{blob}?ns=private.example");
    get(&proxy, &named).await.assert_body(content(1_000));
    get(&proxy, &named).await.assert_hit();
    get(&proxy, &blob).await.assert_status(404);
}

#[tokio::test]
async fn a_redirect_to_another_host_carries_no_credentials() {
    let storage = Origin::serving("/coin.whl", 1_000).await;
    let location = storage.url("/coin.whl");
    let index = Origin::answering(move |_| Answer::status(302).header("location", &location)).await;
    let keys = format!("preset = 'pypi'\n{PASSWORD}");
    let proxy = (mount(Farthing::setup(), &index.url(""), &keys).start()).await;

    get(&proxy, "/coin.whl").await.assert_body(content(1_000));
    assert_eq!(index.last_request().header("authorization"), Some(BASIC));
    assert_eq!(storage.last_request().header("authorization"), None);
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
