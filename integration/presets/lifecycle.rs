//! Each package manager through a cold cache, a warm one, a new version and an outage.

use serde_json::json;

use super::packages::{apt_download, pip_install, publish_deb};
use super::{assert_bought_once, assert_downloads, mirror, other_payload, payload, sha256, url};
use crate::harness::*;

/// One version of the package `coin`, to be written to the folder that the upstream serves.
struct Release<'a> {
    desk: &'a Desk,
    upstream: String,
    version: u8,
    payload: &'a [u8],
}

/// `script` finds the mirror in `$mirror`, and leaves the newest version's payload in `file`.
async fn assert_lifecycle(preset: &str, publish: impl AsyncFn(Release), script: &str, file: &str) {
    let desk = Desk::empty();
    let mut upstream = desk.serve().await;
    let proxy = mirror(preset, upstream.url("")).await;
    let script = format!("mirror={}\n{script}", url(&proxy, ""));
    let (old, new) = (payload(), other_payload());
    let release = |version, payload| Release {
        desk: &desk,
        upstream: upstream.url(""),
        version,
        payload,
    };

    publish(release(1, &old)).await;
    assert_bought_once(&proxy, &script, file).await;
    publish(release(2, &new)).await;
    assert_downloads(&script, file, &new).await;
    upstream.stop().await;
    assert_downloads(&script, file, &new).await;
}

#[tokio::test]
async fn apt() {
    let publish = async |it: Release<'_>| publish_deb(it.desk, it.payload).await;
    assert_lifecycle("apt", publish, &apt_download("'$mirror'"), "payload").await;
}

#[tokio::test]
async fn pip() {
    assert_lifecycle(
        "pypi",
        wheel,
        &pip_install("$mirror/simple"),
        "site/payload",
    )
    .await;
}

#[tokio::test]
async fn uv() {
    let script =
        "uv pip install --no-config --python python --index-url $mirror/simple --target site coin";
    assert_lifecycle("pypi", wheel, script, "site/payload").await;
}

async fn wheel(
    Release {
        desk,
        version,
        payload,
        ..
    }: Release<'_>,
) {
    let (wheel, about) = (
        format!("coin-{version}-py3-none-any.whl"),
        format!("coin-{version}.dist-info"),
    );
    let metadata = format!("Metadata-Version: 2.1\nName: coin\nVersion: {version}\n");
    desk.write("payload", payload);
    desk.write(&format!("{about}/METADATA"), &metadata);
    desk.write(
        &format!("{about}/WHEEL"),
        "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n",
    );
    desk.write(&format!("{about}/RECORD"), "");
    (desk.sh(format!("python -m zipfile -c {wheel} payload {about}"))).await;
    let hash = sha256(&desk.read(&wheel));
    let anchor = format!(r#"<!DOCTYPE html><a href="../../{wheel}#sha256={hash}">{wheel}</a>"#);
    desk.write("simple/coin/index.html", anchor);
}

#[tokio::test]
async fn npm() {
    let script = "echo {} > package.json
        npm install --globalconfig none --no-audit --no-fund --no-update-notifier \
            --replace-registry-host never --registry $mirror coin";
    assert_lifecycle("npm", tarball, script, "node_modules/coin/payload").await;
}

#[tokio::test]
async fn pnpm() {
    let script = concat!(
        "echo {} > package.json; npm_config_update_notifier=false '",
        env!("CARGO_MANIFEST_DIR"),
        "/target/pnpm/node_modules/.bin/pnpm' add --registry $mirror coin"
    );
    assert_lifecycle("npm", tarball, script, "node_modules/coin/payload").await;
}

async fn tarball(
    Release {
        desk,
        upstream,
        version,
        payload,
    }: Release<'_>,
) {
    let (version, file) = (format!("{version}.0.0"), format!("files/{version}"));
    let mut about = json!({ "name": "coin", "version": version });
    desk.write("package/payload", payload);
    desk.write("package/package.json", about.to_string());
    let pack = format!(
        "mkdir -p files; tar czf {file} package; openssl sha512 -binary {file} | base64 -w0"
    );
    let integrity = format!("sha512-{}", desk.sh(pack).await);
    about["dist"] = json!({ "tarball": format!("{upstream}/{file}"), "integrity": integrity });
    let all = json!({ "name": "coin", "dist-tags": { "latest": version }, "versions": { &version: about } });
    desk.write("coin", all.to_string());
}

#[tokio::test]
async fn cargo() {
    let publish = async |Release {
                             desk,
                             upstream,
                             version,
                             payload,
                         }: Release<'_>| {
        let (version, tree) = (format!("1.{version}.0"), format!("coin-1.{version}.0"));
        let manifest = format!("[package]\nname = 'coin'\nversion = '{version}'\n");
        desk.write(&format!("{tree}/Cargo.toml"), manifest);
        desk.write(&format!("{tree}/src/lib.rs"), "");
        desk.write(&format!("{tree}/payload"), payload);
        desk.sh(format!("tar czf {tree}.bin {tree}")).await;
        let hash = sha256(&desk.read(&format!("{tree}.bin")));
        let entry =
            json!({ "name": "coin", "vers": version, "deps": [], "features": {}, "cksum": hash });
        desk.write("co/in/coin", entry.to_string());
        let dl = format!("{upstream}/{{crate}}-{{version}}.bin");
        desk.write("config.json", json!({ "dl": dl }).to_string());
    };
    let script = r#"cargo new -q --lib --vcs none purse; cd purse
        echo 'coin = { version = "1", registry = "mirror" }' >> Cargo.toml
        CARGO_REGISTRIES_MIRROR_INDEX=sparse+$mirror/ cargo fetch; cd"#;
    assert_lifecycle(
        "cargo",
        publish,
        script,
        ".cargo/registry/src/*/coin-*/payload",
    )
    .await;
}

#[tokio::test]
async fn go() {
    let publish = async |Release {
                             desk,
                             version,
                             payload,
                             ..
                         }: Release<'_>| {
        let version = format!("v1.{version}.0");
        let (file, stem) = (
            format!("a.example/coin@{version}/payload"),
            format!("a.example/coin/@v/{version}"),
        );
        desk.write(&file, payload);
        desk.write("a.example/coin/@v/list", &version);
        desk.write(&format!("{stem}.mod"), "module a.example/coin\n");
        desk.write(
            &format!("{stem}.info"),
            json!({ "Version": version }).to_string(),
        );
        let zip = format!("import zipfile; zipfile.ZipFile('{stem}.zip', 'w').write('{file}')");
        desk.sh(format!(r#"python -c "{zip}""#)).await;
    };
    let script = "GOPROXY=$mirror GOSUMDB=off go mod download -modcacherw a.example/coin@latest";
    assert_lifecycle("go", publish, script, "go/pkg/mod/a.example/coin@*/payload").await;
}

/// A snapshot as a parent, which Maven resolves without first downloading a plugin.
#[tokio::test]
async fn maven() {
    const COIN: &str =
        "<groupId>a</groupId><artifactId>coin</artifactId><version>1-SNAPSHOT</version>";
    let publish = async |Release {
                             desk,
                             version,
                             payload,
                             ..
                         }: Release<'_>| {
        let folder = "a/coin/1-SNAPSHOT";
        let text = data_encoding::BASE64.encode(payload);
        desk.write(
            &format!("{folder}/coin-1-20260101.000000-{version}.pom"),
            format!("<project><modelVersion>4.0.0</modelVersion>{COIN}<packaging>pom</packaging></project><!--\n{text}\n-->"),
        );
        desk.write(
            &format!("{folder}/maven-metadata.xml"),
            format!(
                "<metadata>{COIN}<versioning><snapshot><timestamp>20260101.000000</timestamp>
                 <buildNumber>{version}</buildNumber></snapshot></versioning></metadata>"
            ),
        );
        let sums = "for file in *.pom *.xml; do sha1sum < $file | cut -c-40 > $file.sha1; done";
        desk.sh(format!("cd {folder}; {sums}")).await;
    };
    let script = format!(
        r#"echo "<project><modelVersion>4.0.0</modelVersion><parent>{COIN}<relativePath/></parent>
               <artifactId>purse</artifactId><packaging>pom</packaging><repositories><repository>
               <id>central</id><url>$mirror</url></repository></repositories></project>" > pom.xml
           mvn --batch-mode --quiet --strict-checksums -Dmaven.repo.local=local validate
           sed -n 2p local/a/coin/*/coin-1-2026*.pom | base64 -d > payload"#
    );
    assert_lifecycle("maven", publish, &script, "payload").await;
}

#[tokio::test]
async fn micromamba() {
    let publish = async |Release {
                             desk,
                             version,
                             payload,
                             ..
                         }: Release<'_>| {
        let (name, version) = (format!("coin-{version}-0.tar.bz2"), version.to_string());
        let mut record = json!({
            "name": "coin", "version": version, "build": "0", "build_number": 0, "depends": [],
            "subdir": "noarch", "noarch": "generic",
        });
        desk.write("info/index.json", record.to_string());
        desk.write("info/files", "payload\n");
        desk.write("payload", payload);
        (desk.sh(format!(
            "mkdir -p mint/noarch; tar cjf mint/noarch/{name} info payload"
        )))
        .await;
        let archive = desk.read(&format!("mint/noarch/{name}"));
        (record["sha256"], record["size"]) = (sha256(&archive).into(), archive.len().into());
        desk.write(
            "mint/noarch/repodata.json",
            json!({ "packages": { name: record } }).to_string(),
        );
    };
    let script = "micromamba create --no-rc --yes --quiet --prefix $PWD/prefix --root-prefix $PWD/root \
                  --override-channels --channel $mirror/mint coin";
    assert_lifecycle("conda", publish, script, "prefix/payload").await;
}

#[tokio::test]
async fn dnf() {
    let publish = async |Release {
                             desk,
                             version,
                             payload,
                             ..
                         }: Release<'_>| {
        let spec = format!(
            "Name: coin\nVersion: {version}\nRelease: 1\nSummary: a coin\nLicense: MIT\nBuildArch: noarch\n\
             %description\n%install\ncp {} %{{buildroot}}\n%files\n/payload\n",
            desk.path("payload").display()
        );
        desk.write("payload", payload);
        desk.write("coin.spec", spec);
        desk.sh("rpmbuild --quiet -bb coin.spec; createrepo_c --quiet .")
            .await;
    };
    let script = r#"echo [main] > dnf.conf
        unshare --map-root-user dnf --assumeyes --quiet --config $PWD/dnf.conf --installroot $PWD/root \
            --releasever 1 --setopt reposdir=/dev/null --nogpgcheck --repofrompath mint,$mirror \
            install --downloadonly --destdir $PWD/out coin
        rpm2archive - < "$(ls out/*.rpm)" | tar xz"#;
    assert_lifecycle("rpm", publish, script, "payload").await;
}

#[tokio::test]
async fn aws() {
    let publish = async |it: Release<'_>| it.desk.write("mint/coin", it.payload);
    let script = "AWS_EC2_METADATA_DISABLED=true aws --no-sign-request --region us-east-1 \
                  --endpoint-url $mirror s3api get-object --bucket mint --key coin coin";
    assert_lifecycle("s3", publish, script, "coin").await;
}

/// Debian has no package of apk, nor of a game's launcher.
#[tokio::test]
async fn curl() {
    for preset in ["files", "apk", "games"] {
        let publish = async |it: Release<'_>| it.desk.write("coin.apk", it.payload);
        assert_lifecycle(preset, publish, "curl -fsSO $mirror/coin.apk", "coin.apk").await;
    }
}
