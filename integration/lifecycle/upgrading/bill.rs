//! The bill and the caps count the traffic of every process.

use super::*;

/// A megabyte costs 1.
async fn start() -> Farthing {
    Farthing::setup().link("a", per_gb(1000.0)).start().await
}

async fn billed_bytes(proxy: &Farthing) -> u64 {
    let bill = proxy.admin("GET", "/api/bill").await.json();
    (bill["cost"].as_f64().unwrap() * 1e6).round() as u64
}

fn traffic(origins: [&Origin; 2]) -> u64 {
    let both_ways = |origin: &Origin| origin.bytes_sent() + origin.bytes_received();
    origins.map(both_ways).iter().sum()
}

#[tokio::test]
async fn the_bill_has_every_byte_of_three_processes_that_run_at_once() {
    let (slow, quick) = (Origin::by_hand().await, Origin::serving("/", 70_000).await);
    let mut proxy = start().await;
    proxy.get(quick.url("/")).await;
    let download = slow_download(&proxy, &slow, megabytes(3)).await;
    let second = upgrade(&proxy.process).await;
    proxy.get(quick.url("/")).await;
    let third = second.upgrade(&proxy.process).await;
    proxy.get(quick.url("/")).await;

    finish(download, content(megabytes(3))).await;

    second.exit().await;
    let traffic = traffic([&slow, &quick]);
    eventually("the bill", async || billed_bytes(&proxy).await == traffic).await;
    third.stop().await;
    proxy.process.exit().await.assert_success();
    proxy.restart().await;
    assert_eq!(billed_bytes(&proxy).await, traffic);
}

#[tokio::test]
async fn the_old_process_stops_at_a_cap_that_the_new_one_has_reached() {
    let (slow, quick) = (
        Origin::by_hand().await,
        Origin::serving("/", megabytes(3)).await,
    );
    let proxy = Farthing::setup().link("a", "cap = '4MB'").start().await;
    let (feed, download) = slow_download(&proxy, &slow, megabytes(3)).await;
    let _new = upgrade(&proxy.process).await;
    proxy.get(quick.url("/")).await.assert_status(200);

    let sending = async { while feed.offer(content(kilobytes(100))).await {} };
    tokio::join!(sending, download.assert_broken());

    let is_stopped = async || proxy.get(quick.url("/other")).await.status == 503;
    eventually("the new process to reach the cap", is_stopped).await;
}

#[tokio::test]
async fn the_old_process_keeps_the_ledger_if_the_new_one_cannot_start() {
    let (slow, quick) = (Origin::by_hand().await, Origin::serving("/", 70_000).await);
    let mut proxy = start().await;
    let download = slow_download(&proxy, &slow, megabytes(1)).await;
    // The first fails before the handover, and the second after it.
    for (bad, cause) in [
        ("[cache", "unclosed table"),
        ("[access_log]\npath = 'no/folder'\n[cache]", "no/folder"),
    ] {
        proxy.edit_config("[cache]", bad);
        proxy.process.signal(Signal::USR2);
        let outcome = proxy.process.wait_for_log("not upgraded").await;
        assert_contains(&outcome, "exit status: 1");
        assert_contains(&proxy.process.log(), cause);
        proxy.get(quick.url("/")).await.assert_status(200);
        proxy.edit_config(bad, "[cache]");
    }
    finish(download, content(megabytes(1))).await;

    proxy.stop().await;
    proxy.restart().await;
    assert_eq!(billed_bytes(&proxy).await, traffic([&slow, &quick]));
}

#[tokio::test]
async fn the_old_process_bills_its_download_if_the_new_one_is_killed() {
    let origin = Origin::by_hand().await;
    let mut proxy = start().await;
    let download = slow_download(&proxy, &origin, megabytes(2)).await;
    let new = upgrade(&proxy.process).await;
    new.signal(Signal::KILL);
    new.exit().await;

    finish(download, content(megabytes(2))).await;

    proxy.process.exit().await.assert_success();
    proxy.restart().await;
    assert_within_percent(0.1, billed_bytes(&proxy).await as f64, 2e6);
}

#[tokio::test]
async fn a_start_on_a_full_file_system_serves_and_writes_the_ledger_once_there_is_room() {
    let origin = Origin::serving("/", megabytes(1)).await;
    let mut earlier = start().await;
    earlier.get(origin.url("/")).await;
    earlier.stop().await;
    let folder = earlier.path("").display().to_string();

    // With the earlier ledger, and then without a free inode even for its folder.
    for (options, prepare, cost) in [
        ("size=64k", "cp -r state/ledger full", 2.0),
        ("size=64k,nr_inodes=2", "true", 1.0),
    ] {
        let (desk, admin, port) = (Desk::empty(), closed_port(), closed_port());
        let listen = format!("listen = {{ proxy = '{port}', admin = '{admin}' }}");
        let link = "link = [{ name = 'a', per_gb = 1000 }]";
        desk.write("f.toml", format!("state_dir = 'full'\n{listen}\n{link}"));
        let process = desk.start(format!(
            "cp -r {folder}/state .; mkdir full
             exec unshare --map-root-user --mount sh -c 'mount -t tmpfs -o {options} disk full
                 {prepare}; cat /dev/zero > full/filler; exec farthing serve --config f.toml'"
        ));
        process.wait_for_log("accounting continues in memory").await;

        Call::through(port, "GET", &origin.url("/"))
            .await
            .assert_status(200);
        let bill = Call::direct(admin, "GET", "/api/bill").await.json();
        assert_within_percent(1, bill["cost"].as_f64().unwrap(), cost);
        let inside = format!(
            "nsenter -t {} -U -m -w --preserve-credentials",
            process.id()
        );
        let free = "rm full/filler; mount -o remount,nr_inodes=100 full";
        desk.sh(format!("{inside} sh -c '{free}'")).await;
        process
            .wait_for_log("the ledger is being written again")
            .await;
    }
}
