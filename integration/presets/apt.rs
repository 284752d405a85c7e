//! An archive that changes while its clients hold different versions of `Release`.

use super::upstream::Upstream;
use super::{get, mirror, sha256};
use crate::harness::*;

/// Returns the ETag of the new `Release`.
fn publish(archive: &Upstream, packages: &'static str) -> String {
    let hash = sha256(packages.as_bytes());
    let (release, tag) = (
        format!("SHA256:\n {hash} 1 main/binary-all/Packages\n"),
        format!("\"{hash}\""),
    );
    let answer = Answer::ok(release).header("etag", &tag);
    archive.route(RELEASE, move |_| answer.clone());
    archive.file(PACKAGES, packages);
    tag
}

/// A client that has been sent the current `Release`, and has kept its connection.
async fn client_with_release(proxy: &Farthing) -> Wire {
    let mut client = proxy.connect().await;
    ask(&mut client, proxy, RELEASE).await;
    client.read_through("Packages\n").await;
    client
}

async fn ask(client: &mut Wire, proxy: &Farthing, path: &str) {
    let host = proxy.address();
    (client.send(format!("GET {path} HTTP/1.1\r\nHost: {host}\r\n\r\n"))).await;
    assert_contains(&client.read_head().await, " 200 ");
}

#[tokio::test]
async fn each_client_gets_the_list_that_its_own_release_names() {
    let archive = Upstream::start().await;
    let proxy = mirror("apt", archive.url("")).await;
    publish(&archive, "one");
    let mut old = client_with_release(&proxy).await;
    get(&proxy, PACKAGES).await.assert_body("one");

    publish(&archive, "two");
    let mut new = client_with_release(&proxy).await;
    for (client, list) in [(&mut new, b"two"), (&mut old, b"one")] {
        ask(client, &proxy, PACKAGES).await;
        assert_eq!(client.read_exactly(3).await, list);
    }

    // This client has its `Release` from elsewhere.
    publish(&archive, "three");
    get(&proxy, PACKAGES).await.assert_body("three");
}

#[tokio::test]
async fn a_release_that_the_client_already_has_still_makes_old_digests_lapse() {
    let archive = Upstream::start().await;
    let proxy = mirror("apt", archive.url("")).await;
    publish(
        &archive,
        format!("Filename: pool/a.deb\nSHA256: {}\n", sha256(b"old")).leak(),
    );
    archive.file("/pool/a.deb", "old");
    for path in [RELEASE, PACKAGES, "/pool/a.deb"] {
        get(&proxy, path).await.assert_status(200);
    }

    let tag = publish(&archive, "a list that the client reaches by patches");
    archive.file("/pool/a.deb", "rebuilt");
    (get(&proxy, RELEASE).header("if-none-match", tag).await).assert_status(304);
    get(&proxy, "/pool/a.deb").await.assert_body("rebuilt");
}

#[tokio::test]
async fn a_patch_is_verified_by_the_digest_of_its_download() {
    let archive = Upstream::start().await;
    let proxy = mirror("apt", archive.url("")).await;
    let (index, patch) = (
        format!("{PACKAGES}.diff/Index"),
        format!("{PACKAGES}.diff/T-1.gz"),
    );
    let (plain, compressed) = (sha256(b"plain"), sha256(b"patch"));
    archive.file(
        &index,
        format!("SHA256-Patches:\n {plain} 5 T-1\nSHA256-Download:\n {compressed} 5 T-1.gz\n"),
    );
    get(&proxy, &index).await.assert_status(200);

    archive.file(&patch, "wrong");
    get(&proxy, &patch).await.assert_status(502);
    archive.file(&patch, "patch");
    get(&proxy, &patch).await.assert_body("patch");
    get(&proxy, &patch).await.assert_hit();
}

const RELEASE: &str = "/dists/s/InRelease";
const PACKAGES: &str = "/dists/s/main/binary-all/Packages";
