//! `farthing plan`, on logs that the test writes.

use std::fs;

use crate::harness::{
    Farthing, Origin, Setup, assert_contains, assert_within_percent, megabytes, per_gb,
};

/// Three requests for 1 GB, and a line of markup that is no request.
fn setup() -> Setup {
    let line = r#"192.0.2.9 - - [14/Nov/2023:22:13:20 +0000] "GET /x HTTP/1.1" 200 1000000000"#;
    Farthing::setup()
        .link("peering", "per_gb = 0")
        .link("transit", "per_gb = 2")
        .origin("www.example", "links = ['transit']")
        .file(
            "access.log",
            format!("{line}\n<script>\u{1b}[2J\n{line}\n{line}\n"),
        )
}

const PLAN: [&str; 4] = ["plan", "access.log", "--config", "farthing.toml"];

#[tokio::test]
async fn a_log_without_hosts_is_priced_for_the_host_that_is_named() {
    let unnamed = setup().run(&PLAN).await;
    unnamed
        .assert_success()
        .assert_prints("Name it with --host");
    unnamed.assert_prints("1 unreadable, such as line 2: it is in no known format");
    unnamed.assert_prints(r"<script>\u001b[2J");

    let options = ["--host", "WWW.example", "--cache", "2GB,1MB", "--json"];
    let plan = setup().run(&[&PLAN[..], &options].concat()).await.json();
    assert_eq!(plan["no_cache"]["cost"], 6.0);
    assert_eq!(plan["floor"]["cost"], 2.0);
    assert_eq!(plan["sizes"][0]["farthing"]["cost"], 6.0);
    assert_eq!(plan["sizes"][1]["farthing"]["cost"], 2.0);
    assert_eq!(plan["best_size"], 2_000_000_000);
}

#[tokio::test]
async fn the_proxys_own_log_gives_the_bill_that_it_ran_up() {
    for format in ["json", "squid"] {
        let origin = Origin::serving("/map", megabytes(1)).await;
        let log = format!("access_log = {{ path = 'access.log', format = '{format}' }}");
        let mut proxy = Farthing::setup()
            .toml(log)
            .route(&origin, per_gb(5.0))
            .start()
            .await;
        for _ in 0..3 {
            proxy.get(origin.url("/map")).await.assert_status(200);
        }
        let pac = format!("http://{}/proxy.pac", proxy.address());
        proxy.get(pac).await.assert_status(200);
        let spent = proxy.spent().await;
        proxy.stop().await;

        let plan = proxy.run(&[&PLAN[..], &["--json"]].concat()).await.json();
        assert_eq!(plan["no_cache"]["cost"], 0.015, "{plan}");
        let largest = plan["sizes"].as_array().unwrap().last().unwrap();
        assert_within_percent(1, largest["farthing"]["cost"].as_f64().unwrap(), spent);
    }
}

#[tokio::test]
async fn the_page_has_plots_and_shows_a_logs_text_as_text() {
    let setup = setup();
    let arguments = [&PLAN[..], &["--html", "plan.html"]].concat();
    setup.run(&arguments).await.assert_success();

    let page = fs::read_to_string(setup.path("plan.html")).unwrap();
    assert_eq!(page.matches("<svg").count(), 2);
    assert_contains(&page, "&lt;script&gt;");
    assert!(!page.contains("<script"));
}

#[tokio::test]
async fn the_page_is_never_written_over_a_log() {
    let setup = setup().file("other.log", "192.0.2.9");
    let slip = setup
        .run(&["plan", "--html", "other.log", "access.log"])
        .await;
    slip.assert_exit(1).assert_complains("is not an HTML page");
    assert_eq!(fs::read(setup.path("other.log")).unwrap(), b"192.0.2.9");
}

#[tokio::test]
async fn a_file_that_is_no_log_is_refused() {
    let plan = setup().run(&["plan", "farthing.toml"]).await;
    plan.assert_exit(1)
        .assert_complains("cannot read farthing.toml");
    plan.assert_complains("starting with line 1: it is in no known format");
}
