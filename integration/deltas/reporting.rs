//! Setting up both ends, and where the saving from deltas is shown.

use super::*;

#[tokio::test]
async fn the_saving_from_deltas_is_shown_apart_from_that_of_hits() {
    let [old, new] = [content(SIZE), [&content(SIZE)[..], b"more"].concat().into()];
    let origin = serving(&[("/data-1.bin", &old), ("/data-2.bin", &new)]).await;
    let Pair {
        child,
        parent: _parent,
    } = Pair::start("").await;
    assert!(!is_delta(&child.get(origin.url("/data-1.bin")).await));
    assert!(is_delta(&child.get(origin.url("/data-2.bin")).await));
    for _ in 0..2 {
        assert!(!is_delta(
            child.get(origin.url("/data-2.bin")).await.assert_hit()
        ));
    }

    let (bill, cost) = (
        child.command(&["bill", "--json"]).await.json(),
        SIZE as f64 * 2e-9,
    );
    let figure = |name: &str| bill[name].as_f64().unwrap();
    assert_within_percent(2, figure("saved_by_deltas"), cost);
    assert_within_percent(2, figure("saved"), 3.0 * cost);
    assert_within_percent(2, figure("bytes_saved_by_deltas"), SIZE as f64);
    assert_within_percent(2, figure("bytes_from_cache"), 2.0 * SIZE as f64);
    assert_within_percent(
        2,
        child.metric("farthing_period_saved_by_deltas").await,
        cost,
    );
    child
        .command(&["bill"])
        .await
        .assert_prints("of that, by deltas");
    child
        .command(&["bill", "--csv"])
        .await
        .assert_prints("total,saved_by_deltas");
}

#[tokio::test]
async fn the_two_configs_that_init_writes_send_deltas_over_tls() {
    let [old, new] = [1, 2].map(|version| package(SIZE, version));
    let origin = serving(&[("/t/-/t-1.0.0.tgz", &old), ("/t/-/t-1.0.1.tgz", &new)]).await;
    let (setup, [near, far]) = (Farthing::setup(), [closed_port(), closed_port()]);
    let host = far.ip().to_string();
    let init = ["init", "deltas", "--far", &host, "--output", "ship.toml"];
    setup.run(&init).await.assert_success();
    setup.run(&init).await.assert_complains("ship.toml exists");

    let serve = async |file: &str| {
        let mut config = std::fs::read_to_string(setup.path(file)).unwrap();
        for (written, here) in [
            ("0.0.0.0:3128", near.to_string()),
            ("0.0.0.0:3443", far.to_string()),
            (":3443", format!(":{}", far.port())),
            (":3129", ":0".into()),
            (":3138", ":0".into()),
            (":3139", ":0".into()),
            ("100GB", "10MB".into()),
            ("https://npm-registry.example", origin.url("")),
        ] {
            config = config.replace(written, &here);
        }
        std::fs::write(setup.path(file), config).unwrap();
        let path = setup.path(file).display().to_string();
        let node = Process::start(farthing_command(["serve", "--config", &path]));
        node.wait_for_line("ready", |line| line.ends_with(" ready"))
            .await;
        node
    };
    let _nodes = [serve("ship.far.toml").await, serve("ship.toml").await];
    let get = |version| {
        Call::through(
            near,
            "GET",
            &format!("http://npm.cache.example/t/-/t-{version}.tgz"),
        )
    };
    get("1.0.0").await.assert_body(&old);
    assert!(is_delta(get("1.0.1").await.assert_body(&new)));
}
