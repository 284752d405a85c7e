//! Files and file systems that go wrong. No client may notice.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::process::Command;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use super::*;

type Damage = fn(&Path);

const DAMAGES: [Damage; 5] = [
    |path| overwrite(path, 0),
    |path| overwrite(path, path.metadata().unwrap().len() / 2),
    |path| {
        File::options()
            .write(true)
            .open(path)
            .unwrap()
            .set_len(9000)
            .unwrap()
    },
    |path| fs::write(path, "").unwrap(),
    |path| fs::remove_file(path).unwrap(),
];

fn overwrite(path: &Path, offset: u64) {
    let file = File::options().write(true).open(path).unwrap();
    file.write_all_at(b"rot", offset).unwrap();
}

/// Damages one slice of a stored body in each way, and expects the right bytes every time.
async fn survives_damage(origin: &Origin, size: usize, slice: usize) {
    let mut proxy = disk_only(mebibytes(64)).start().await;
    for damage in DAMAGES {
        proxy.get(origin.url("/")).await;
        proxy.stop().await;
        proxy.restart().await;
        let is_loaded = async || proxy.metric("farthing_disk_loaded").await == 1.0;
        eventually("the index to load", is_loaded).await;
        damage(&slices(&proxy.path("state/cache"))[slice]);
        proxy.get(origin.url("/")).await.assert_body(content(size));
        assert_eq!(faults(&proxy, "read").await, 1.0);
    }
}

#[tokio::test]
async fn a_damaged_slice_is_dropped_counted_and_fetched_again() {
    let origin = files_of(mebibytes(3)).await;
    survives_damage(&origin, mebibytes(3), 1).await;
    assert_eq!(
        origin.last_request().header("range"),
        Some("bytes=1048576-2097151")
    );
    survives_damage(&origin, mebibytes(3), 0).await;
}

#[tokio::test]
async fn so_is_one_of_a_body_that_has_no_validator() {
    for (size, slice) in [(kilobytes(50), 0), (mebibytes(3), 1)] {
        let origin = Origin::answering(move |_| Answer::fresh(content(size))).await;
        survives_damage(&origin, size, slice).await;
    }
}

#[tokio::test]
async fn a_slice_under_another_slices_name_is_not_served() {
    let origin = Origin::answering(|request| Answer::fresh(request.target.clone())).await;
    let mut proxy = disk_only(mebibytes(64)).start().await;
    for path in ["/a", "/b"] {
        proxy.get(origin.url(path)).await.assert_stored();
    }
    proxy.stop().await;
    let files = slices(&proxy.path("state/cache"));
    fs::copy(&files[0], &files[1]).unwrap();
    proxy.restart().await;

    for path in ["/a", "/b"] {
        proxy.get(origin.url(path)).await.assert_body(path);
    }
    assert_eq!(faults(&proxy, "read").await, 1.0);
}

#[tokio::test]
async fn a_folder_that_vanishes_is_made_again() {
    let file = content(mebibytes(2));
    let origin = files_of(file.len()).await;
    let proxy = disk_only(mebibytes(64)).start().await;
    proxy.get(origin.url("/")).await;
    written(&proxy).await;

    fs::remove_dir_all(proxy.path("state/cache")).unwrap();
    proxy
        .get(origin.url("/"))
        .await
        .assert_miss()
        .assert_body(&file);
    written(&proxy).await;
    proxy
        .get(origin.url("/"))
        .await
        .assert_hit()
        .assert_body(&file);
}

/// Runs a shell command in the proxy's folder, where its own file system can be seen.
async fn beside(proxy: &Farthing, script: &str) -> Run {
    let mut command = Command::new("nsenter");
    command.args(["--target", &proxy.process.id().to_string()]);
    command.args([
        "--user",
        "--mount",
        "--wd",
        "--preserve-credentials",
        "sh",
        "-c",
        script,
    ]);
    run(command).await
}

#[tokio::test]
async fn on_a_full_disk_hits_are_served_misses_relayed_and_room_made() {
    let file = content(kilobytes(500));
    let origin = files_of(file.len()).await;
    let setup = disk_only(mebibytes(64))
        .policy("lru")
        .own_disk(mebibytes(8));
    let proxy = setup.toml("cache.disk_reserve = '1MiB'").start().await;
    let fetch = async |index: u32| {
        let reply = proxy.get(origin.url(&format!("/{index}"))).await;
        reply.assert_body(&file);
        written(&proxy).await;
        reply
    };
    for index in 0..10 {
        fetch(index).await;
    }

    let filled = beside(&proxy, "cat /dev/zero > state/cache/other").await;
    filled.assert_complains("No space left");
    fetch(9).await.assert_hit();
    for index in 10..20 {
        fetch(index).await.assert_miss();
    }
    fetch(19).await.assert_hit();
    assert!(faults(&proxy, "write").await > 0.0);
    let free = beside(&proxy, "df --output=avail -B1 state/cache | tail -1").await;
    assert!(free.stdout.trim().parse::<usize>().unwrap() >= mebibytes(1));
}

#[tokio::test]
async fn on_a_read_only_disk_hits_are_served_and_misses_relayed() {
    let file = content(kilobytes(500));
    let origin = files_of(file.len()).await;
    let proxy = disk_only(mebibytes(4)).own_disk(mebibytes(8)).start().await;
    proxy.get(origin.url("/old")).await;
    written(&proxy).await;

    beside(&proxy, "mount -o remount,bind,ro state/cache")
        .await
        .assert_success();
    for _ in 0..3 {
        proxy
            .get(origin.url("/old"))
            .await
            .assert_hit()
            .assert_body(&file);
        proxy
            .get(origin.url("/new"))
            .await
            .assert_miss()
            .assert_body(&file);
        written(&proxy).await;
    }
    assert_eq!(faults(&proxy, "write").await, 3.0);
    let purge = proxy.command(&["purge", &origin.url("/old")]).await;
    purge.assert_exit(1).assert_complains("Read-only");
}

#[tokio::test]
async fn a_limit_on_the_size_of_files_is_one_more_full_disk() {
    let file = content(kilobytes(500));
    let origin = files_of(file.len()).await;
    let proxy = disk_only(mebibytes(4)).start().await;
    let limit = Rlimit {
        current: Some(100_000),
        maximum: None,
    };
    let id = Pid::from_raw(proxy.process.id() as i32);
    prlimit(id, Resource::Fsize, limit).unwrap();

    proxy.get(origin.url("/")).await.assert_body(&file);
    written(&proxy).await;

    assert_eq!(faults(&proxy, "write").await, 1.0);
}
