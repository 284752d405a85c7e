//! Origins that share a host, chosen by `path` and `namespace`.

use super::{get, mount, sha256};
use crate::harness::*;

/// Answers with its name and the target that it was asked for.
async fn echo(name: &'static str) -> Origin {
    Origin::answering(move |seen| Answer::fresh(format!("{name} {}", seen.target))).await
}

#[tokio::test]
async fn the_longest_path_wins_by_whole_segments_and_is_not_sent_upstream() {
    let (short, long) = (echo("short").await, echo("long").await);
    let setup = mount(Farthing::setup(), &short.url("/base"), "path = '/a/'");
    let proxy = mount(setup, &long.url(""), "path = '/a/b'").start().await;

    for (path, answer) in [
        ("/a/x?y", "short /base/x?y"),
        ("/a/bc", "short /base/bc"),
        ("/a/b/x?y", "long /x?y"),
        ("/a/b", "long /"),
        ("/a/b?y", "long /?y"),
    ] {
        get(&proxy, path).await.assert_miss().assert_body(answer);
        get(&proxy, path).await.assert_hit().assert_body(answer);
    }
    let beside = get(&proxy, "/ab").await;
    assert_contains(&beside.assert_status(404).text(), "no origin has this path");
}

#[tokio::test]
async fn a_redirect_stays_under_the_path() {
    let upstream = Origin::answering(|_| Answer::status(301).header("location", "/new/")).await;
    let setup = mount(Farthing::setup(), &upstream.url(""), "path = '/site'");
    let proxy = setup.start().await;

    let moved = format!("http://{}/site/new/", proxy.address());
    (get(&proxy, "/site/old").await).assert_header("location", &moved);
}

#[tokio::test]
async fn an_index_under_a_path_links_to_files_under_that_path() {
    let files = Origin::serving("/coin/-/coin-1.tgz", 1_000).await;
    let tarball = files.url("/coin/-/coin-1.tgz");
    let registry = Origin::answering(move |seen| match seen.target.as_str() {
        "/coin" => Answer::ok(format!(r#"{{"dist":{{"tarball":"{tarball}"}}}}"#))
            .header("content-type", "application/json"),
        _ => Answer::status(404),
    })
    .await;
    let keys = "path = '/npm'\npreset = 'npm'";
    let proxy = (mount(Farthing::setup(), &registry.url(""), keys).start()).await;

    let index = get(&proxy, "/npm/coin").await.json();
    let link = index["dist"]["tarball"].as_str().unwrap();
    let path = link.strip_prefix(&format!("http://{}", proxy.address()));
    assert!(path.unwrap().starts_with("/npm/_farthing/"), "{link}");
    get(&proxy, path.unwrap()).await.assert_body(content(1_000));
    get(&proxy, path.unwrap()).await.assert_hit();
}

#[tokio::test]
async fn a_namespace_chooses_the_registry_and_a_public_layer_is_fetched_once() {
    let registry = async |name: &'static str| {
        Origin::answering(move |seen| match seen.target.contains("/blobs/") {
            true => Answer::file(seen, &content(50_000)),
            false => Answer::file(seen, &name.into()),
        })
        .await
    };
    let (a, b) = (registry("a").await, registry("b").await);
    let keys = "preset = 'oci'\nnamespace = ";
    let setup = mount(Farthing::setup(), &a.url(""), &format!("{keys}'a.example'"));
    let names = format!("{keys}['b.example', 'c.example:5000']");
    let proxy = mount(setup, &b.url(""), &names).start().await;

    let tag = |query| get(&proxy, &format!("/v2/app/manifests/latest{query}"));
    tag("").await.assert_body("a");
    tag("?ns=b.example").await.assert_body("b");
    tag("?ns=a.example").await.assert_body("a");
    tag("?ns=C.example%3A5000").await.assert_body("b");
    tag("?ns=d.example").await.assert_status(404);

    let blob = format!("/v2/app/blobs/sha256:{}", sha256(&content(50_000)));
    for name in ["a.example", "b.example"] {
        let layer = get(&proxy, &format!("{blob}?ns={name}")).await;
        layer.assert_body(content(50_000));
    }
    assert!(b.bytes_sent() < 5_000, "{}", b.bytes_sent());
}

#[tokio::test]
async fn a_request_with_no_namespace_goes_to_the_origin_with_none() {
    let (named, plain) = (echo("named").await, echo("plain").await);
    let setup = mount(Farthing::setup(), &named.url(""), "namespace = 'a.example'");
    let proxy = mount(setup, &plain.url(""), "").start().await;

    get(&proxy, "/x").await.assert_body("plain /x");
    (get(&proxy, "/x?ns=a.example").await).assert_body("named /x?ns=a.example");
    get(&proxy, "/x?ns=b.example").await.assert_status(404);
}

#[tokio::test]
async fn a_registry_with_no_namespace_warns_when_it_is_asked_for_two() {
    let registry = echo("only").await;
    let proxy = (mount(Farthing::setup(), &registry.url(""), "preset = 'oci'").start()).await;

    for name in ["a.example", "b.example"] {
        let tags = get(&proxy, &format!("/v2/app/tags/list?ns={name}")).await;
        tags.assert_status(200);
    }
    let warning = proxy.process.wait_for_log("give it a `namespace`").await;
    assert_contains(&warning, r#""a.example" and "b.example""#);
}

#[tokio::test]
async fn a_clash_or_a_bad_path_is_refused_with_its_cause() {
    for (first, second, cause) in [
        ("path = '/a'", "path = '/a/'", "already an origin `h/a`"),
        ("namespace = 'r'", "namespace = ['s', 'R']", "lists `r`"),
        ("", "path = 'a'", "`a` is not a path"),
        ("", "path = '/a/../b'", "is not a path"),
        ("", "namespace = 'https://r'", "not a registry's name"),
    ] {
        let setup = Farthing::setup().origin("h", first).origin("h", second);
        let run = setup.run(&["check", "farthing.toml"]).await;
        run.assert_complains(cause);
    }
}
