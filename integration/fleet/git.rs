//! The `git` preset, with real git and git-lfs.

use serde_json::json;

use super::scenario::git_server::GitServer;
use super::{get, mount, sha256};
use crate::harness::*;

const SIZE: usize = 600_000;
const ANN: &str = "Basic YW5uOmE=";

struct Mirrored {
    server: GitServer,
    proxy: Farthing,
}

impl Mirrored {
    async fn start(keys: &str) -> Self {
        let server = GitServer::start().await;
        server.commit("old", "old").await;
        server.commit("big", content(SIZE)).await;
        let keys = format!("path = '/git'\npreset = 'git'\n{keys}");
        let proxy = mount(Farthing::setup(), &server.origin.url(""), &keys);
        Self {
            proxy: proxy.start().await,
            server,
        }
    }

    /// `login` is empty, or `NAME:PASSWORD@`.
    fn url(&self, login: &str) -> String {
        format!("http://{login}{}/git/app.git", self.proxy.address())
    }

    /// Runs `script` on a new machine, and returns how many copies of the content it cost.
    async fn copies(&self, script: impl AsRef<str>) -> u64 {
        let before = self.server.origin.bytes_sent();
        Desk::empty().sh(script).await;
        (self.server.origin.bytes_sent() - before) / SIZE as u64
    }

    async fn can_clone(&self, login: &str) -> bool {
        let clone = format!("GIT_TERMINAL_PROMPT=0 git clone {} app", self.url(login));
        Desk::empty().try_sh(clone).await.status.success()
    }

    fn accept(&self, logins: &[&'static str]) {
        *self.server.logins.lock().unwrap() = logins.to_vec();
    }

    /// Commits a pointer to an LFS object, and returns the object's id.
    async fn add_lfs_object(&self, object: &[u8]) -> String {
        let (oid, size) = (sha256(object), object.len());
        self.server.desk.write(&format!("lfs/{oid}"), object);
        self.server
            .desk
            .write("work/.gitattributes", "model filter=lfs\n");
        let pointer =
            format!("version https://git-lfs.github.com/spec/v1\noid sha256:{oid}\nsize {size}\n");
        self.server.commit("model", pointer).await;
        oid
    }

    fn batch(&self, repository: &str, operation: &str, oid: &str) -> Call {
        let path = format!("/git/{repository}/info/lfs/objects/batch");
        let body = json!({ "operation": operation, "objects": [{ "oid": oid, "size": SIZE }] });
        Call::direct(self.proxy.address(), "POST", &path).body(body.to_string())
    }

    fn download(&self, batch: &Reply) -> Call {
        let action = &batch.json()["objects"][0]["actions"]["download"];
        let token = action["header"]["Farthing-Lfs-Token"].as_str().unwrap();
        let call = self.proxy.get(action["href"].as_str().unwrap()).reverse();
        call.header("farthing-lfs-token", token)
    }
}

#[tokio::test]
async fn concurrent_clones_cause_one_download_in_each_form_and_protocol() {
    let git = Mirrored::start("").await;
    for options in ["", "--depth 1", "--filter=blob:none"] {
        for version in [2, 0] {
            let clone = format!(
                "git -c protocol.version={version} clone {options} {}",
                git.url("")
            );
            let fleet = format!(
                "for runner in 1 2 3 4; do {clone} $runner & done; wait
                 for runner in 1 2 3 4; do git -C $runner fsck; test -s $runner/big; done"
            );
            assert!(git.copies(&fleet).await <= 1, "{clone}");
            assert_eq!(git.copies(&clone).await, 0, "{clone}");
        }
    }
}

#[tokio::test]
async fn a_push_passes_through_and_its_commit_is_seen_at_once() {
    let (git, runner) = (Mirrored::start("").await, Desk::empty());
    let url = git.url("");
    runner
        .sh(format!("git clone {url} a; git clone {url} b"))
        .await;
    let identity = "-c user.name=ci -c user.email=ci@example";
    let push = format!("cd a; echo new >new; git add new; git {identity} commit -m new; git push");
    runner.sh(push).await;

    let read = format!("git -C b pull -q; git clone -q {url} c; cat b/new c/new");
    assert_eq!(runner.sh(read).await, "new\nnew");
}

#[tokio::test]
async fn a_private_repository_goes_only_to_those_whom_the_upstream_accepts() {
    let mut git = Mirrored::start("").await;
    assert!(git.can_clone("").await);
    git.accept(&[ANN, "Basic Ym9iOmI="]);
    assert!(!git.can_clone("").await);
    assert_eq!(
        git.copies(format!("git clone {}", git.url("ann:a@"))).await,
        0
    );
    assert!(git.can_clone("bob:b@").await);
    git.accept(&[ANN]);
    assert!(!git.can_clone("bob:b@").await);

    git.server.origin.stop().await;
    assert!(git.can_clone("ann:a@").await);
    for refused in ["", "bob:b@", "eve:e@"] {
        assert!(!git.can_clone(refused).await, "{refused}");
    }
}

#[tokio::test]
async fn a_stored_pack_is_not_given_to_a_client_that_skips_the_refs() {
    let git = Mirrored::start("").await;
    git.accept(&[ANN]);
    let commit = git.server.desk.sh("git -C work rev-parse HEAD").await;
    let fetch = || {
        Call::direct(git.proxy.address(), "POST", "/git/app.git/git-upload-pack")
            .header("git-protocol", "version=2")
            .header("content-type", "application/x-git-upload-pack-request")
            .body(format!(
                "0012command=fetch\n00010032want {commit}\n0009done\n0000"
            ))
    };
    fetch().header("authorization", ANN).await.assert_stored();
    fetch().header("authorization", ANN).await.assert_hit();
    fetch().await.assert_status(401);
}

#[tokio::test]
async fn an_error_inside_a_200_is_not_kept() {
    let git = Mirrored::start("").await;
    let late = "cd work; git commit -q --allow-empty -m late; git rev-parse HEAD";
    let commit = git.server.desk.sh(late).await;
    let fetch = format!("git init -q; git fetch --depth 1 {} {commit}", git.url(""));
    (Desk::empty().try_sh(&fetch).await).assert_complains("not our ref");

    git.server
        .desk
        .sh("git -C work push -q ../app.git main")
        .await;
    Desk::empty().sh(&fetch).await;
}

#[tokio::test]
async fn the_last_refs_are_served_while_the_upstream_limits_its_rate() {
    let upstream = Origin::answering(|seen| match seen.index {
        1 => Answer::ok("0000").header(
            "content-type",
            "application/x-git-upload-pack-advertisement",
        ),
        _ => Answer::status(429),
    })
    .await;
    let proxy = (mount(Farthing::setup(), &upstream.url(""), "preset = 'git'").start()).await;

    let refs = || get(&proxy, "/app/info/refs?service=git-upload-pack");
    refs().await.assert_status(429);
    refs().await.assert_body("0000");
    (refs().await.assert_body("0000")).assert_detail("stale-if-error");
    assert_eq!(upstream.last_request().header("x-forwarded-for"), None);
}

#[tokio::test]
async fn held_credentials_clone_but_do_not_push_and_are_not_revealed() {
    let git = Mirrored::start("credentials = { user = 'ann', password = 'a' }").await;
    git.accept(&[ANN]);
    let runner = Desk::empty();
    runner.sh(format!("git clone {} app", git.url(""))).await;
    let push = "GIT_TERMINAL_PROMPT=0 git -C app push origin main:other";
    runner.try_sh(push).await.assert_complains("Username");

    let oid = git.add_lfs_object(b"weights").await;
    let batch = git.batch("app.git", "download", &oid).await;
    assert!(!batch.text().contains(ANN), "{}", batch.text());
    git.download(&batch).await.assert_body("weights");
    git.batch("app.git", "upload", &oid)
        .await
        .assert_status(401);
}

#[tokio::test]
async fn an_lfs_object_is_downloaded_once_and_outlasts_an_outage() {
    let mut git = Mirrored::start("").await;
    git.accept(&[ANN]);
    let object: Vec<u8> = content(SIZE).iter().rev().copied().collect();
    let oid = git.add_lfs_object(&object).await;
    let clone = format!(
        "git lfs install --skip-repo; git clone {}; sha256sum app/model | grep {oid}",
        git.url("ann:a@")
    );
    assert_eq!(git.copies(&clone).await, 2);
    assert_eq!(git.copies(&clone).await, 0);

    git.server.origin.stop().await;
    Desk::empty().sh(&clone).await;
    git.batch("app.git", "download", &oid)
        .await
        .assert_status(401);
}

#[tokio::test]
async fn an_lfs_object_is_served_while_the_upstream_hangs() {
    let mut git = Mirrored::start("").await;
    let oid = git.add_lfs_object(b"weights").await;
    assert!(git.can_clone("").await);
    let batch = git.batch("app.git", "download", &oid).await;
    git.download(&batch).await.assert_miss();

    git.server.origin.stop().await;
    let _never_accepts = std::net::TcpListener::bind(git.server.origin.address()).unwrap();
    let batch = git.batch("app.git", "download", &oid).await;
    git.download(&batch).await.assert_body("weights");
}

#[tokio::test]
async fn an_lfs_object_is_shared_between_repositories_only_if_it_is_public() {
    let git = Mirrored::start("").await;
    let oid = git.add_lfs_object(b"public").await;
    let first = git.batch("app.git", "download", &oid).await;
    git.download(&first).await.assert_miss();
    let second = git.batch("fork.git", "download", &oid).await;
    git.download(&second)
        .await
        .assert_hit()
        .assert_body("public");
    let path = format!("/git/app.git/info/lfs/_farthing/{oid}");
    get(&git.proxy, &path).await.assert_status(403);

    let oid = git.add_lfs_object(b"private").await;
    let own = git
        .batch("app.git", "download", &oid)
        .header("authorization", ANN);
    git.download(&own.await).await.assert_body("private");
    git.server.desk.sh(format!("rm lfs/{oid}")).await;
    let other = git.batch("fork.git", "download", &oid).await;
    git.download(&other).await.assert_status(404);
}

#[tokio::test]
async fn an_lfs_object_that_does_not_match_its_digest_is_not_kept() {
    let git = Mirrored::start("").await;
    let oid = git.add_lfs_object(b"right").await;
    let batch = git.batch("app.git", "download", &oid).await;
    git.server.desk.write(&format!("lfs/{oid}"), "wrong");
    assert!(git.download(&batch).outcome().await.is_err());

    git.server.desk.write(&format!("lfs/{oid}"), "right");
    git.download(&batch).await.assert_body("right");
}
