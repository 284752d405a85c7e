//! Gets real packages with pip and npm, and builds an image from them with skopeo.

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use tokio::process::Command;

pub struct PackageVersions {
    /// `pypi` or `npm`, which also names the preset.
    pub registry: &'static str,
    pub name: &'static str,
    pub old: &'static str,
    pub new: &'static str,
}

pub const DJANGO: PackageVersions = versions("pypi", "django", ["5.2.19", "5.2.20"]);
pub const NUMPY: PackageVersions = versions("pypi", "numpy", ["2.4.5", "2.4.6"]);
pub const NEIGHBOURS: &[PackageVersions] = &[
    versions("pypi", "botocore", ["1.45.7", "1.45.8"]),
    versions("pypi", "cryptography", ["51.0.0", "51.0.1"]),
    DJANGO,
    NUMPY,
    versions("pypi", "sqlalchemy", ["2.1.9", "2.1.10"]),
    versions("npm", "eslint", ["10.16.0", "10.17.0"]),
    versions("npm", "react-dom", ["19.3.0", "19.3.1"]),
    versions("npm", "typescript", ["6.0.2", "6.0.3"]),
];
pub const OTHER_NEIGHBOURS: &[PackageVersions] = &[
    versions("pypi", "pandas", ["3.1.1", "3.1.2"]),
    versions("pypi", "pillow", ["12.1.0", "12.1.1"]),
    versions("npm", "lodash", ["4.18.0", "4.18.1"]),
    versions("npm", "webpack", ["5.114.1", "5.114.2"]),
];
pub const DISTANT: &[PackageVersions] = &[
    versions("pypi", "botocore", ["1.45.0", "1.45.8"]),
    versions("pypi", "cryptography", ["46.0.3", "51.0.1"]),
    versions("pypi", "django", ["5.2.10", "5.2.20"]),
    versions("pypi", "numpy", ["2.3.5", "2.4.6"]),
    versions("pypi", "sqlalchemy", ["2.1.2", "2.1.10"]),
    versions("npm", "eslint", ["10.0.0", "10.17.0"]),
    versions("npm", "react-dom", ["19.1.0", "19.3.1"]),
    versions("npm", "typescript", ["5.8.3", "6.0.3"]),
];

const fn versions(
    registry: &'static str,
    name: &'static str,
    [old, new]: [&'static str; 2],
) -> PackageVersions {
    PackageVersions {
        registry,
        name,
        old,
        new,
    }
}

impl PackageVersions {
    /// The package's file, which is kept under `target` for the next run.
    pub async fn download(&self, version: &str) -> anyhow::Result<PathBuf> {
        let name = self.name;
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("{name}-{version}"));
        std::fs::create_dir_all(&folder)?;
        let file = || Some(folder.read_dir().ok()?.next()?.ok()?.path());
        if file().is_none() {
            let script = match self.registry {
                "npm" => format!("npm pack {name}@{version}"),
                _ => format!("python3 -m pip download {WHEEL_OPTIONS} {name}=={version}"),
            };
            shell(&folder, &script).await?;
        }
        file().with_context(|| format!("{} is empty", folder.display()))
    }
}

/// Writes an image whose one layer holds the wheels' files to `folder/image`, as skopeo's `dir:`.
pub async fn build_image(folder: &Path, wheels: &[PathBuf]) -> anyhow::Result<()> {
    for wheel in wheels {
        let mut unzip = Command::new("python3");
        run(unzip
            .args(["-m", "zipfile", "--extract"])
            .arg(wheel)
            .arg(folder.join("root")))
        .await?;
    }
    let script = "tar --sort=name -cf layer.tar root &&
        skopeo copy --insecure-policy --dest-compress tarball:layer.tar dir:image";
    shell(folder, script).await.map(drop)
}

pub async fn shell(folder: &Path, script: &str) -> anyhow::Result<Vec<u8>> {
    run(Command::new("sh").args(["-c", script]).current_dir(folder)).await
}

/// Returns its standard output.
pub async fn run(command: &mut Command) -> anyhow::Result<Vec<u8>> {
    let output = command.output().await;
    let output = output.with_context(|| format!("cannot run {:?}", command.as_std()))?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{:?}: {stderr}", command.as_std());
    Ok(output.stdout)
}

/// The same wheels on every machine.
const WHEEL_OPTIONS: &str = "--no-deps --only-binary :all: --python-version 3.11 \
    --platform manylinux_2_34_x86_64 --platform manylinux_2_28_x86_64";
