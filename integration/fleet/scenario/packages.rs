//! Builds packages of each kind, and the indexes that list them.

use bytes::Bytes;
use data_encoding::{BASE64, HEXLOWER};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use ring::digest::{SHA256, SHA512, digest};
use serde_json::json;

use crate::harness::*;

/// What each client downloads: `count` packages, each with `size` bytes that do not compress.
#[derive(Clone, Copy)]
pub struct Packages {
    pub count: usize,
    pub size: usize,
}

impl Packages {
    /// Names and payloads. They differ between clients, so that each one's first run is cold.
    pub fn each(self, client: &str) -> impl Iterator<Item = (String, Bytes)> {
        (0..self.count).map(move |number| {
            let (name, mut payload) = (format!("{client}coin{number}"), vec![0; self.size]);
            let seed = xxhash_rust::xxh3::xxh3_64(name.as_bytes());
            StdRng::seed_from_u64(seed).fill_bytes(&mut payload);
            (name, payload.into())
        })
    }
}

/// A folder that is served at two URLs: one for indexes, and another host for files.
pub struct Publisher<'a> {
    pub desk: &'a Desk,
    pub index_url: String,
    pub files_url: String,
}

impl Publisher<'_> {
    pub async fn wheel(&self, name: &str, payload: Bytes) {
        let (wheel, about) = (
            format!("{name}-1-py3-none-any.whl"),
            format!("{name}-1.dist-info"),
        );
        self.desk.write(&format!("{name}/payload"), payload);
        let metadata = format!("Metadata-Version: 2.1\nName: {name}\nVersion: 1\n");
        let tags = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n";
        self.desk.write(&format!("{wheel}.metadata"), &metadata);
        for (file, text) in [("METADATA", &*metadata), ("WHEEL", tags), ("RECORD", "")] {
            self.desk.write(&format!("{about}/{file}"), text);
        }
        (self
            .desk
            .sh(format!("python -m zipfile -c {wheel} {name} {about}")))
        .await;
        let href = format!("{}/{wheel}#sha256={}", self.files_url, self.sha256(&wheel));
        let anchor = format!(r#"<a href="{href}" data-core-metadata="true">{wheel}</a>"#);
        (self.desk).write(
            &format!("simple/{name}/index.html"),
            format!("<!DOCTYPE html>{anchor}"),
        );
    }

    pub async fn npm(&self, name: &str, payload: Bytes) {
        let mut version = json!({ "name": name, "version": "1.0.0" });
        self.desk.write("package/payload", payload);
        self.desk.write("package/package.json", version.to_string());
        let file = format!("files/{name}-1.0.0.tgz");
        (self
            .desk
            .sh(format!("mkdir -p files; tar czf {file} package")))
        .await;
        let integrity = BASE64.encode(digest(&SHA512, &self.desk.read(&file)).as_ref());
        let tarball = format!("{}/{file}", self.index_url);
        version["dist"] = json!({ "tarball": tarball, "integrity": format!("sha512-{integrity}") });
        let (tags, versions) = (json!({ "latest": "1.0.0" }), json!({ "1.0.0": version }));
        let packument = json!({ "name": name, "dist-tags": tags, "versions": versions });
        self.desk.write(name, packument.to_string());
    }

    pub async fn cargo(&self, name: &str, payload: Bytes) {
        let (folder, file) = (format!("{name}-1.0.0"), format!("dl/{name}/1.0.0/download"));
        let manifest = format!("[package]\nname = '{name}'\nversion = '1.0.0'\n");
        self.desk.write(&format!("{folder}/Cargo.toml"), manifest);
        self.desk.write(&format!("{folder}/src/lib.rs"), "");
        self.desk.write(&format!("{folder}/payload"), payload);
        (self
            .desk
            .sh(format!("mkdir -p dl/{name}/1.0.0; tar czf {file} {folder}")))
        .await;
        let cksum = self.sha256(&file);
        let entry =
            json!({ "name": name, "vers": "1.0.0", "deps": [], "features": {}, "cksum": cksum });
        (self.desk).write(
            &format!("{}/{}/{name}", &name[..2], &name[2..4]),
            entry.to_string(),
        );
        let config = json!({ "dl": format!("{}/dl", self.files_url) });
        self.desk.write("config.json", config.to_string());
    }

    pub async fn deb(&self, name: &str, payload: Bytes) {
        let control = format!(
            "Package: {name}\nVersion: 1\nArchitecture: all\nMaintainer: farthing\n\
             Description: a coin\n"
        );
        self.desk.write(&format!("{name}/DEBIAN/control"), &control);
        self.desk.write(&format!("{name}/{name}.bin"), payload);
        let build = format!(
            r#"mkdir -p pool; chmod 755 {name}/DEBIAN; deb=pool/{name}.deb
               dpkg-deb -Znone -b {name} $deb
               hash() {{ sha256sum <$1 | cut -c-64; }}
               printf '{control}Filename: %s\nSize: %s\nSHA256: %s\n\n' \
                   $deb $(wc -c <$deb) $(hash $deb) >>Packages
               printf 'Date: Thu, 01 Jan 2026 00:00:00 UTC\nSHA256:\n %s %s Packages\n' \
                   $(hash Packages) $(wc -c <Packages) >Release"#
        );
        self.desk.sh(build).await;
    }

    pub async fn go_module(&self, name: &str, payload: Bytes) {
        let module = format!("modules.example/{name}");
        let (tree, served) = (format!("{module}@v1.0.0"), format!("{module}/@v"));
        let info = json!({ "Version": "v1.0.0", "Time": "2026-01-01T00:00:00Z" });
        self.desk.write(&format!("{tree}/payload"), payload);
        (self.desk).write(
            &format!("{served}/v1.0.0.mod"),
            format!("module {module}\n"),
        );
        (self.desk).write(&format!("{served}/v1.0.0.info"), info.to_string());
        self.desk.write(&format!("{served}/list"), "v1.0.0\n");
        let zip = format!("zipfile.ZipFile('{served}/v1.0.0.zip', 'w').write('{tree}/payload')");
        (self
            .desk
            .sh(format!(r#"python -c "import zipfile; {zip}""#)))
        .await;
    }

    pub async fn jar(&self, name: &str, payload: Bytes) {
        self.desk.write(&format!("{name}.bin"), payload);
        // Maven 3.8 adds the second to every extension.
        let publish = format!(
            r#"publish() {{
                   stem=$(echo $1 | tr . /)/$2/$3/$2-$3; mkdir -p ${{stem%/*}}
                   echo "<project><modelVersion>4.0.0</modelVersion><groupId>$1</groupId>
                         <artifactId>$2</artifactId><version>$3</version></project>" >$stem.pom
                   python -m zipfile -c $stem.jar ${{4:-$stem.pom}}
                   for file in $stem.pom $stem.jar; do sha1sum <$file | cut -c-40 >$file.sha1; done
               }}
               publish example {name} 1 {name}.bin
               [ -d org ] || publish org.codehaus.plexus plexus-utils 1.1"#
        );
        self.desk.sh(publish).await;
    }

    pub async fn conda(&self, name: &str, payload: Bytes) {
        let (file, path) = (format!("{name}-1-0.tar.bz2"), format!("{name}.bin"));
        let mut record = json!({
            "name": name, "version": "1", "build": "0", "build_number": 0, "depends": [],
            "subdir": "noarch", "noarch": "generic",
        });
        let entry = json!({
            "_path": path, "path_type": "hardlink",
            "sha256": sha256(&payload), "size_in_bytes": payload.len(),
        });
        let paths = json!({ "paths_version": 1, "paths": [entry] });
        self.desk.write("info/index.json", record.to_string());
        self.desk.write("info/paths.json", paths.to_string());
        self.desk.write(&path, payload);
        let archive = format!("fleet/noarch/{file}");
        (self.desk.sh(format!(
            "mkdir -p fleet/noarch; tar cjf {archive} info {path}"
        )))
        .await;
        record["sha256"] = self.sha256(&archive).into();
        record["size"] = self.desk.read(&archive).len().into();

        let listed = std::fs::read(self.desk.path("fleet/noarch/repodata.json"));
        let mut repodata = listed.map_or(json!({}), |it| serde_json::from_slice(&it).unwrap());
        repodata["packages"][file] = record;
        (self.desk).write("fleet/noarch/repodata.json", repodata.to_string());
    }

    fn sha256(&self, file: &str) -> String {
        sha256(&self.desk.read(file))
    }
}

/// Writes the folder `image`, in skopeo's `dir:` format.
pub fn write_image(desk: &Desk, architecture: &str, layers: &[Bytes]) {
    let name = |bytes: &[u8]| format!("sha256:{}", sha256(bytes));
    let blob = |kind: &str, bytes: &[u8]| {
        desk.write(&format!("image/{}", sha256(bytes)), bytes);
        let media_type = format!("application/vnd.oci.image.{kind}");
        json!({ "mediaType": media_type, "digest": name(bytes), "size": bytes.len() })
    };
    let ids = Vec::from_iter(layers.iter().map(|layer| name(layer)));
    let rootfs = json!({ "type": "layers", "diff_ids": ids });
    let config = json!({ "architecture": architecture, "os": "linux", "rootfs": rootfs });
    let manifest = json!({
        "schemaVersion": 2,
        "mediaType": "application/vnd.oci.image.manifest.v1+json",
        "config": blob("config.v1+json", config.to_string().as_bytes()),
        "layers": Vec::from_iter(layers.iter().map(|layer| blob("layer.v1.tar", layer))),
    });
    desk.write("image/manifest.json", manifest.to_string());
    desk.write("image/version", "Directory Transport Version: 1.1\n");
}

pub fn sha256(bytes: &[u8]) -> String {
    HEXLOWER.encode(digest(&SHA256, bytes).as_ref())
}
