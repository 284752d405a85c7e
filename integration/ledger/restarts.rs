//! The ledger outlives the process.

use std::fs;
use std::path::PathBuf;

use super::*;

/// Waits for the ledger's own next write, with no request to the admin port that might prompt it.
async fn wait_until_written(proxy: &Farthing, origin: &Origin) {
    let counted = format!("\"bytes_down\":{}", origin.bytes_sent());
    let is_written = async || {
        fs::read_to_string(ledger_file(proxy))
            .unwrap()
            .contains(&counted)
    };
    eventually("the ledger to be written", is_written).await;
}

fn ledger_file(proxy: &Farthing) -> PathBuf {
    let mut paths = fs::read_dir(proxy.path("state/ledger"))
        .unwrap()
        .map(|entry| entry.unwrap().path());
    paths
        .find(|path| path.extension().is_some_and(|end| end == "jsonl"))
        .unwrap()
}

#[tokio::test]
async fn a_kill_keeps_the_bytes_of_a_download_that_had_not_ended() {
    let origin = Origin::by_hand().await;
    let mut proxy = Farthing::setup().link("line", ONE_PER_MB).start().await;
    let download = proxy.get(origin.url("/film")).download();
    let feed = origin.next().await.stream(Answer::fresh(""));
    let mut download = download.await;
    feed.send(content(kilobytes(100))).await;
    download.read(kilobytes(100)).await;
    wait_until_written(&proxy, &origin).await;

    proxy.kill().await;
    proxy.restart().await;
    let origins = &bill(&proxy).await["origins"];
    assert_eq!(
        figure(origins, &origin.host(), "bytes_down"),
        origin.bytes_sent() as f64
    );
}

#[tokio::test]
async fn a_torn_write_loses_only_itself() {
    let origin = megabyte_origin().await;
    let mut proxy = Farthing::setup().link("line", ONE_PER_MB).start().await;
    proxy.get(origin.url("/1")).await;
    wait_until_written(&proxy, &origin).await;
    let first_write = fs::read(ledger_file(&proxy)).unwrap().len();
    proxy.get(origin.url("/2")).await;
    wait_until_written(&proxy, &origin).await;
    proxy.kill().await;
    let file = fs::File::options()
        .write(true)
        .open(ledger_file(&proxy))
        .unwrap();
    file.set_len(first_write as u64 + 20).unwrap();

    proxy.restart().await;
    assert_contains(&proxy.process.log(), "skipped 1 incomplete line");
    assert_within_percent(0.5, number(&bill(&proxy).await["cost"]), 1.0);
}

#[tokio::test]
async fn a_stop_loses_nothing_and_a_spent_cap_stays_spent() {
    let origin = megabyte_origin().await;
    let mut proxy = Farthing::setup()
        .link("line", "per_gb = 1000\ncap = '1.5 MB'")
        .start()
        .await;
    proxy.get(origin.url("/1")).await.assert_status(200);
    assert!(proxy.get(origin.url("/2")).outcome().await.is_err());
    let before = bill(&proxy).await;
    proxy.stop().await;

    proxy.restart().await;
    assert_eq!(bill(&proxy).await["cost"], before["cost"]);
    assert_contains(&proxy.get(origin.url("/3")).await.text(), "cap of");
    assert_eq!(origin.requests_seen(), 2);
}

#[tokio::test]
async fn a_second_proxy_is_kept_out_of_the_state_dir() {
    let proxy = Farthing::start().await;
    let second = proxy.run(&["serve", "--config", "farthing.toml"]).await;
    second
        .assert_exit(1)
        .assert_complains("another farthing process is using");
}
