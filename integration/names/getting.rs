//! `farthing get`.

use std::fs;

use super::mirror::{Mirror, spoil_the_end};
use super::site::Site;
use crate::harness::*;

#[tokio::test]
async fn a_download_keeps_what_it_verified_and_resumes_from_there() {
    let site = Site::new().await;
    let file = content(mebibytes(4) + 5);
    site.write("disk.img", &file);
    let mirror = Mirror::start().await;
    let publisher = site.publish(&mirror.location()).await;
    mirror.follow(&publisher);

    mirror.tamper(spoil_the_end);
    let broken = site.get("/disk.img", "").await;
    broken.assert_exit(1).assert_complains("signed hash");
    assert!(!site.path("disk.img").exists());
    let mut part = fs::read(site.path("disk.img.part")).unwrap();
    assert!(part == file[..mebibytes(4)]);

    // What is on disk is checked again too.
    part[mebibytes(2) + 1] ^= 1;
    fs::write(site.path("disk.img.part"), part).unwrap();
    mirror.tamper(|_| {});
    let resumed = site.get("/disk.img", "--json").await.json();

    assert_eq!(resumed["resumed_at"], mebibytes(2));
    assert!(fs::read(site.path("disk.img")).unwrap() == file);
    assert!(!site.path("disk.img.part").exists());
    site.get("/disk.img", "")
        .await
        .assert_exit(1)
        .assert_complains("exists");
}

#[tokio::test]
async fn a_part_of_some_other_file_is_not_continued() {
    let site = Site::new().await;
    let _publisher = site.publish("").await;
    for size in [0, 10, mebibytes(3)] {
        site.write("file", content(size));
        fs::write(site.path("copy.part"), vec![0; mebibytes(2)]).unwrap();

        site.get("/file", "-o copy").await.assert_success();

        assert!(fs::read(site.path("copy")).unwrap() == content(size));
    }
}

#[tokio::test]
async fn what_cannot_be_verified_leaves_no_file() {
    let site = Site::new().await;
    let _publisher = site.publish("").await;
    let lying_proxy = Origin::answering(|_| Answer::ok("forged")).await;

    site.get("/gone", "")
        .await
        .assert_exit(1)
        .assert_complains("404");
    let proxied = format!("get {} --proxy {}", site.url("/gone"), lying_proxy.url(""));
    site.run(&proxied)
        .await
        .assert_exit(1)
        .assert_complains("not signed");
    site.run("get http://www.example/gone").await.assert_exit(2);

    assert!(!site.path("gone").exists() && !site.path("gone.part").exists());
}
