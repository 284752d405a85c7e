//! The resolver, and how an edge reads it.

use super::site::{Resolver, Site};
use crate::harness::*;

async fn register(site: &Site, resolver: &Resolver, options: &str) -> String {
    let line = format!(
        "register --key key.pem --json --resolver {} {options}",
        resolver.url()
    );
    site.run(&line).await.json()["record"].to_string()
}

#[tokio::test]
async fn a_record_can_be_neither_forged_nor_replayed_even_after_a_crash() {
    let mut site = Site::new().await;
    let name = format!("www.{}", site.principal);
    let old = register(
        &site,
        &site.resolver,
        "--label www --location http://old.example",
    )
    .await;
    let new = register(
        &site,
        &site.resolver,
        "--label www --location http://new.example",
    )
    .await;
    site.resolver.process.signal(Signal::KILL);
    site.resolver.process.exit().await;
    site.resolver = Resolver::start(site.path("resolver")).await;

    let put = |name: &str, record: String| site.resolver.call("PUT", name).body(record);
    put(&name, old).await.assert_status(409);
    put(&name, new.replace("new.example", "evil.example"))
        .await
        .assert_status(403);
    put(&site.principal, new.clone()).await.assert_status(403);
    put(&name, "{}".into()).await.assert_status(400);
    put(&name, " ".repeat(9000)).await.assert_status(413);
    put("..%2flock", new.clone()).await.assert_status(400);
    assert_eq!(
        site.resolver.call("GET", &name).await.json().to_string(),
        new
    );
}

#[tokio::test]
async fn one_address_cannot_flood_the_resolver() {
    let site = Site::new().await;
    let put = || site.resolver.call("PUT", &site.principal).body("{}");

    soon("a refusal", async { while put().await.status != 429 {} }).await;

    put().from("127.0.0.9").await.assert_status(400);
    site.resolver
        .call("GET", &site.principal)
        .await
        .assert_status(404);
}

#[tokio::test]
async fn a_principal_s_record_leads_to_a_finer_resolver() {
    let site = Site::new().await;
    site.write("index.html", "hello");
    let finer = Resolver::start(site.path("finer")).await;
    let arguments = format!("site --key key.pem --resolver {}", finer.url());
    let _publisher = site.start_publisher(&arguments).await;
    site.get("/", "-o -")
        .await
        .assert_exit(1)
        .assert_complains("not registered");

    register(
        &site,
        &site.resolver,
        &format!("--delegate {}", finer.url()),
    )
    .await;

    site.get("/", "-o -")
        .await
        .assert_success()
        .assert_prints("hello");
}

#[tokio::test]
async fn delegation_ends_at_a_loop_or_at_a_depth() {
    let site = Site::new().await;
    let mut chain = Vec::new();
    for index in 0..5 {
        chain.push(Resolver::start(site.path(&index.to_string())).await);
    }
    let delegate = async |from: &Resolver, to: &Resolver| {
        register(&site, from, &format!("--delegate {}", to.url())).await
    };
    delegate(&site.resolver, &chain[0]).await;
    delegate(&chain[0], &site.resolver).await;
    site.get("/", "-o -").await.assert_complains("in a loop");

    for pair in chain.windows(2) {
        delegate(&pair[0], &pair[1]).await;
    }
    let too_deep = format!("{}: the resolvers delegate", chain[3].url());
    site.get("/", "-o -").await.assert_complains(&too_deep);
}

#[tokio::test]
async fn a_resolver_that_lies_or_is_down_is_passed_over() {
    let (site, other) = (Site::new().await, Site::new().await);
    site.write("index.html", "hello");
    let trap = Origin::answering(|_| Answer::ok("forged")).await;
    let to_trap = format!("--label www --location {}", trap.url(""));
    let _publisher = site.publish("").await;
    let of_another_name = register(&other, &other.resolver, &to_trap).await;
    let renamed = of_another_name.replace(&other.principal, &site.principal);

    let liars = Origin::answering(move |request| match request.target.split('/').nth(1) {
        Some("other") => Answer::ok(of_another_name.clone()),
        _ => Answer::ok(renamed.clone()),
    })
    .await;
    let asking = |kind| format!("get {} -o - --resolver {}", site.url("/"), liars.url(kind));
    site.run(&asking("/other"))
        .await
        .assert_complains("another name");
    site.run(&asking("/renamed"))
        .await
        .assert_complains("does not match");
    assert_eq!(trap.requests_seen(), 0);

    let down = closed_port();
    let options = format!(
        "-o - --resolver {} --resolver http://{down}",
        liars.url("/renamed")
    );
    site.get("/", &options)
        .await
        .assert_success()
        .assert_prints("hello");
}
