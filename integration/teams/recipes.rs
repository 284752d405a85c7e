//! The CI and remote-site recipes, with their networks moved to loopback and their limits scaled.

use super::*;

#[tokio::test]
async fn in_ci_a_runaway_job_is_stopped_while_another_team_s_build_goes_on() {
    let origin = files(megabytes(1)).await;
    let edits = [
        ("http://debian-mirror.example", &*origin.url("")),
        ("10.1.0.0/16", ML),
        ("10.2.0.0/16", WEB),
        ("budget = 200", "budget = 0.0002"),
    ];
    let proxy = recipe(include_str!("../../config/ci.toml"), &edits).await;
    let package = |name: String, client| {
        let url =
            format!("http://cache.example:3128/apt/debian/pool/main/l/{name}/{name}_1_all.deb");
        proxy.get(url).reverse().from(client)
    };

    let runaway = async {
        let mut refused = 0;
        for n in 0..30 {
            let outcome = package(format!("loop{n}"), ML).outcome().await;
            refused += usize::from(outcome.is_ok_and(|reply| reply.status == 429));
        }
        refused
    };
    let build = async |run| {
        for n in 0..5 {
            let reply = package(format!("lib{run}-{n}"), WEB).await;
            reply.assert_body(content(megabytes(1)));
        }
    };
    let (refused, ()) = tokio::join!(runaway, build(0));
    // The budget buys 4.8 MB, so the fifth package is the last that is started.
    assert_eq!(refused, 25);
    build(1).await;
    let cached = package("lib0-0".into(), ML).await;
    cached.assert_status(200).assert_body(content(megabytes(1)));
}

#[tokio::test]
async fn at_a_remote_site_one_person_s_20_downloads_leave_another_half_the_link() {
    let (film, page) = (files(megabytes(10)).await, files(megabytes(2)).await);
    let edits = [
        ("192.168.0.0/16", "127.0.1.0/24"),
        ("interface = \"eth1\"", ""),
        ("capacity = \"12 MB\"", "capacity = \"2 MB\""),
    ];
    let proxy = recipe(include_str!("../../config/remote-site.toml"), &edits).await;
    let mut films = tokio::task::JoinSet::new();
    for n in 0..20 {
        let download = proxy.get(film.url(&format!("/{n}"))).from(ML).download();
        films.spawn(download.await.try_finish());
    }
    let fetched = async |person| number(&row(&proxy, "users", person).await, "bytes_down");

    let (before, start) = (fetched(ML).await, std::time::Instant::now());
    proxy
        .get(page.url("/a"))
        .from("127.0.1.2")
        .await
        .assert_status(200);
    assert!(start.elapsed().as_secs_f64() > 1.5, "the link has no limit");
    assert_within_percent(35, fetched(ML).await - before, fetched("127.0.1.2").await);
}

async fn recipe(text: &str, edits: &[(&str, &str)]) -> Farthing {
    let mut text = text.to_owned();
    let ports = [
        ("0.0.0.0:3128", "127.0.0.1:0"),
        ("127.0.0.1:3129", "127.0.0.1:0"),
    ];
    for (old, new) in edits.iter().chain(&ports) {
        assert_contains(&text, old);
        text = text.replace(old, new);
    }
    Farthing::setup().toml(text).start().await
}
