//! `farthing prefetch` of lock files and images, and its limit in bytes.

use serde_json::json;

use super::scenario::registry::Registry;
use super::scenario::{JOBS, Packages};
use super::{get, mount, sha256};
use crate::harness::*;

const PACKAGES: Packages = Packages {
    count: 2,
    size: 200_000,
};

/// Makes a lock file with `lock`, prefetches it, and checks that the client then fetches no package.
async fn prefetches(client: &str, lock: &str, file: &str) {
    let job = JOBS.iter().find(|job| job.client == client).unwrap();
    let registry = Registry::start(job.preset, Origin::setup).await;
    registry.publish(client, PACKAGES).await;
    let keys = format!("path = '/mirror'\npreset = '{}'", job.preset);
    let proxy = (mount(Farthing::setup(), &registry.url(), &keys).start()).await;
    let (project, variables) = (Desk::empty(), job.variables(&registry.url(), PACKAGES));
    project.sh(format!("{variables}\n{lock}")).await;

    let file = project.path(file);
    let prefetch = ["prefetch", file.to_str().unwrap(), "--limit", "1"];
    proxy.command(&prefetch).await.assert_success();
    let before = proxy.downloaded().await;
    let env = format!("farthing env {}", proxy.address());
    (Desk::empty().sh(job.script(&env, &registry.url(), PACKAGES))).await;
    let fetched = proxy.downloaded().await - before;
    assert!(
        before > 400_000.0 && fetched < 20_000.0,
        "{before}, {fetched}"
    );
}

#[tokio::test]
async fn the_lock_files_of_npm_uv_and_cargo_are_prefetched() {
    for job in JOBS.iter().filter(|job| job.client != "pnpm") {
        if let Some(lock) = &job.lock {
            prefetches(job.client, lock.command, lock.file).await;
        }
    }
}

#[tokio::test]
async fn a_go_sum_is_prefetched() {
    let lock = "go mod init app; GOPROXY=$upstream go get $(printf 'modules.example/%s ' $names)";
    prefetches("go", lock, "go.sum").await;
}

#[tokio::test]
async fn a_lock_file_is_prefetched_for_one_platform() {
    let files = Origin::answering(|_| Answer::fresh("package")).await;
    let npm = |name: &str, os: &str, cpu: &str| json!({ "version": "1", "resolved": files.url(name), "os": [os], "cpu": [cpu] });
    let npm = json!({ "packages": {
        "node_modules/a": npm("/a", "linux", "arm64"),
        "node_modules/b": npm("/b", "linux", "x64"),
        "node_modules/c": npm("/c", "!linux", "arm64"),
        "node_modules/d": { "resolved": "../d", "link": true },
    } });
    let tags = [
        "any",
        "manylinux_2_17_aarch64",
        "manylinux_2_17_x86_64",
        "macosx_11_0_arm64",
    ];
    let wheels = tags.map(|tag| format!("{{ url = '{}' }}", files.url(&format!("/e-{tag}.whl"))));
    let uv = format!(
        "[[package]]\nname = 'e'\nsource = {{ registry = 'r' }}\nwheels = [{}]",
        wheels.join(",")
    );
    let proxy = Farthing::setup()
        .file("npm", npm.to_string())
        .file("uv", uv)
        .start()
        .await;

    for file in ["npm", "uv"] {
        let prefetch = [
            "prefetch",
            file,
            "--platform",
            "linux/arm64",
            "--limit",
            "1",
        ];
        proxy.command(&prefetch).await.assert_success();
    }
    let mut asked = Vec::from_iter(files.requests().into_iter().map(|seen| seen.target));
    asked.dedup();
    assert_eq!(asked, ["/a", "/e-any.whl", "/e-manylinux_2_17_aarch64.whl"]);
}

#[tokio::test]
async fn the_lock_file_of_another_client_is_refused() {
    let files = [
        (
            "poetry.lock",
            "[[package]]\nname = \"a\"\nversion = \"1\"\n",
        ),
        ("yarn.lock", "# yarn lockfile v1\n\na@1:\n  version \"1\"\n"),
        ("pnpm-lock.yaml", "lockfileVersion: '9.0'\n"),
    ];
    let proxy = Farthing::start().await;
    for (name, text) in files {
        std::fs::write(proxy.path(name), text).unwrap();
        let run = proxy.command(&["prefetch", name, "--limit", "1"]).await;
        run.assert_exit(1).assert_complains("a package-lock.json");
    }
}

#[tokio::test]
async fn an_image_is_prefetched_for_one_platform_with_an_anonymous_token() {
    let digest = |text: &str| format!("sha256:{}", sha256(text.as_bytes()));
    let manifest = |layer| {
        json!({ "config": { "digest": digest("config") }, "layers": [{ "digest": digest(layer) }] })
            .to_string()
    };
    let entry = |architecture| {
        let platform = json!({ "os": "linux", "architecture": architecture });
        json!({ "digest": digest(&manifest(architecture)), "platform": platform })
    };
    let index = json!({ "manifests": [entry("amd64"), entry("arm64")] }).to_string();
    let bodies = [
        index,
        manifest("amd64"),
        manifest("arm64"),
        "config".into(),
        "amd64".into(),
        "arm64".into(),
    ];
    let tokens = Origin::answering(|_| Answer::ok(r#"{"token":"t"}"#)).await;
    let challenge = format!(r#"Bearer realm="{}""#, tokens.url("/token"));
    let registry = Origin::answering(move |seen| {
        let is_asked =
            |body: &&String| seen.target.contains(&digest(body)) || seen.target.contains("/1?");
        // A registry hides a manifest from a client that does not list its type.
        let takes_oci = (seen.header("accept")).is_some_and(|it| it.contains("oci.image.index"));
        if seen.target.contains("/manifests/") && !takes_oci {
            return Answer::status(404);
        }
        match (seen.header("authorization"), bodies.iter().find(is_asked)) {
            (Some("Bearer t"), Some(body)) if seen.target.starts_with("/v2/library/app/") => {
                Answer::ok(body.clone()).header("docker-content-digest", digest(body))
            }
            _ => Answer::status(401).header("www-authenticate", &challenge),
        }
    })
    .await;
    let keys = "preset = 'oci'\nnamespace = 'r.example'";
    let proxy = (mount(Farthing::setup(), &registry.url(""), keys).start()).await;
    let prefetch = async |image, platform| {
        (proxy.command(&[
            "prefetch",
            "--image",
            image,
            "--platform",
            platform,
            "--max-bytes",
            "1MB",
        ]))
        .await
    };

    prefetch("r.example/app:1", "linux/arm64")
        .await
        .assert_success();
    let asked = |layer| {
        registry
            .requests()
            .iter()
            .any(|it| it.target.contains(&digest(layer)))
    };
    assert!(asked("config") && !asked("amd64"));
    let layer = get(
        &proxy,
        &format!("/v2/library/app/blobs/{}", digest("arm64")),
    );
    let layer = layer.header("authorization", "Bearer t").await;
    assert_ne!(
        layer.assert_body("arm64").cache_status("fwd").as_deref(),
        Some("uri-miss")
    );
    (prefetch("app:1", "linux/s390x").await).assert_complains("no image for linux/s390x");
    (prefetch("other.example/app", "linux/arm64").await).assert_complains("`namespace`");
}

#[tokio::test]
async fn a_limit_of_0_uses_an_allowance_up_to_a_limit_in_bytes_and_never_past_its_end() {
    let origin = Origin::answering(|seen| Answer::file(seen, &content(400_000))).await;
    let list = ["/a", "/b", "/c", "/d"]
        .map(|path| origin.url(path))
        .join("\n");
    let setup = Farthing::setup().route(&origin, "allowance = '1.5MB'\nper_gb = 5");
    let proxy = setup.file("list", list).start().await;

    let free = ["prefetch", "list", "--limit", "0", "--now"];
    let bounded = proxy
        .command(&[&free[..], &["--max-bytes", "1MB"]].concat())
        .await;
    bounded.assert_complains("2 of 4 URLs are not stored");
    assert_within_percent(1, origin.bytes_sent() as f64, 800_000.0);

    let unbounded = proxy.command(&free).await;
    (unbounded.assert_prints("stored (counts against the link's allowance"))
        .assert_complains("1 of 4 URLs are not stored");
    assert_within_percent(1, origin.bytes_sent() as f64, 1_200_000.0);
    assert_eq!(proxy.spent().await, 0.0);
}
