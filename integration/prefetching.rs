//! `farthing prefetch`.

use jiff::{Timestamp, ToSpan};

use crate::harness::*;

/// The path gives the size in kilobytes.
async fn sized_files() -> Origin {
    Origin::answering(|request| match request.target[1..].parse() {
        Ok(size) => Answer::file(request, &content(kilobytes(size))),
        Err(_) => Answer::ok("mine").cache_control("private"),
    })
    .await
}

fn list(origin: &Origin, paths: &[&str]) -> String {
    let lines: Vec<_> = paths.iter().map(|path| origin.url(path)).collect();
    format!("\u{feff}# charts\r\n\r\n{}\r\n", lines.join("\r\n"))
}

#[tokio::test]
async fn it_stores_what_fits_the_limit_and_buys_nothing_else() {
    let origin = sized_files().await;
    let proxy = Farthing::setup()
        .route(&origin, per_gb(1000.0))
        .policy("coa")
        .file(
            "list",
            list(&origin, &["/600", "/700", "/300", "/600", "/private"]),
        )
        .start()
        .await;

    let run = proxy
        .command(&["prefetch", "list", "--limit", "1", "--json"])
        .await;
    let report: serde_json::Value = serde_json::from_str(&run.assert_exit(1).stdout).unwrap();
    let results: Vec<_> = report["urls"]
        .as_array()
        .unwrap()
        .iter()
        .map(|url| &url["result"])
        .collect();
    assert_eq!(
        results,
        [
            "stored",
            "over-limit",
            "stored",
            "already-stored",
            "not-stored"
        ]
    );
    assert_within_percent(1, report["spent"].as_f64().unwrap(), 0.9);
    assert_within_percent(1, proxy.spent().await, 0.9);
    for path in ["/600", "/300"] {
        proxy.get(origin.url(path)).await.assert_hit();
    }
}

#[tokio::test]
async fn it_waits_for_the_cheap_hours() {
    let origin = sized_files().await;
    let tariff = |from: i32| {
        let [from, to] =
            [from, from + 2].map(|hours| (Timestamp::now() + hours.hours()).strftime("%H:%M"));
        format!("per_gb = 5\nhours = [{{ from = '{from}', to = '{to}', per_gb = 0 }}]")
    };
    let start = |from| {
        Farthing::setup()
            .route(&origin, tariff(from))
            .file("list", list(&origin, &["/10"]))
            .start()
    };

    let by_day = start(3).await;
    let (list, admin) = (by_day.path("list"), by_day.admin_address().to_string());
    let waiting = Process::start(farthing_command([
        "prefetch",
        list.to_str().unwrap(),
        "--limit",
        "1",
        "--admin",
        &admin,
    ]));
    waiting.wait_for_log("1 waiting for cheaper hours").await;
    assert_eq!(origin.requests_seen(), 0);
    by_day
        .command(&["prefetch", "list", "--limit", "1", "--now"])
        .await
        .assert_success();

    let by_night = start(-1).await;
    by_night
        .command(&["prefetch", "list", "--limit", "0"])
        .await
        .assert_success();
    by_night.get(origin.url("/10")).await.assert_hit();
}

#[tokio::test]
async fn a_bad_line_is_named_before_anything_is_bought() {
    let origin = sized_files().await;
    let setup = Farthing::setup().file("list", format!("{}\ncharts.zip\n", origin.url("/1")));
    let run = setup
        .start()
        .await
        .command(&["prefetch", "list", "--limit", "1"])
        .await;
    run.assert_exit(1).assert_complains("list, line 2");
    assert_eq!(origin.requests_seen(), 0);
}
