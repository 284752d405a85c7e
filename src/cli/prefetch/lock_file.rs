//! Reads the lock files of npm, uv, Cargo and Go, for the URLs that an install would ask for.
//!
//! A package is fetched through the mirror of its registry, or else through the first mirror with
//! its preset. If there is none, the URL in the lock file is used, as the forward proxy would.

use std::collections::BTreeMap;

use anyhow::Context;
use serde::Deserialize;

use super::locked_crate::LockedCrate;
use super::platform::Platform;
use super::task::{IndexLookup, PrefetchTask, file_name};
use crate::client_setup::MirrorSummary;

#[derive(Clone, Copy)]
pub enum LockFormat {
    Npm,
    Uv,
    Cargo,
    Go,
}

#[derive(Deserialize)]
struct NpmLock {
    packages: BTreeMap<String, LockedNpmPackage>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct LockedNpmPackage {
    /// Given if it is installed under another name.
    name: Option<String>,
    version: Option<String>,
    resolved: Option<String>,
    #[serde(rename = "inBundle")]
    is_bundled: bool,
    os: Vec<String>,
    cpu: Vec<String>,
}

#[derive(Deserialize)]
struct TomlLock<P> {
    #[serde(default = "Vec::new")]
    package: Vec<P>,
}

#[derive(Deserialize)]
struct LockedPythonPackage {
    name: String,
    source: toml::Table,
    sdist: Option<toml::Table>,
    #[serde(default)]
    wheels: Vec<toml::Table>,
}

type Tasks = anyhow::Result<Vec<PrefetchTask>>;

impl LockFormat {
    /// By content, so that a lock file may have any name or come from standard input.
    pub fn of(text: &str) -> Option<Self> {
        let has_line = |start| text.lines().any(|line| line.starts_with(start));
        let is_checksum = |line: &str| {
            line.split(' ')
                .nth(2)
                .is_some_and(|it| it.starts_with("h1:"))
        };
        if text.trim_start().starts_with('{') {
            Some(Self::Npm)
        } else if has_line("source = {") {
            Some(Self::Uv)
        } else if has_line("[[package]]") {
            Some(Self::Cargo)
        } else {
            text.lines()
                .next()
                .is_some_and(is_checksum)
                .then_some(Self::Go)
        }
    }

    pub fn tasks(self, text: &str, platform: &Platform, mirrors: &[MirrorSummary]) -> Tasks {
        match self {
            Self::Npm => npm(text, platform, mirrors),
            Self::Uv => uv(text, platform, mirrors),
            Self::Cargo => cargo(text, mirrors),
            Self::Go => go(text, mirrors),
        }
    }
}

fn npm(text: &str, platform: &Platform, mirrors: &[MirrorSummary]) -> Tasks {
    let lock: NpmLock = serde_json::from_str(text).context("it is not npm's format 2 or 3")?;
    let os = platform.os.replace("windows", "win32");
    let cpu = platform.architecture.replace("amd64", "x64");
    let admits = |list: &[String], own: &str| {
        !list.contains(&format!("!{own}"))
            && (list.iter().any(|it| it == own) || list.iter().all(|it| it.starts_with('!')))
    };
    let mut tasks = Vec::new();
    for (path, package) in lock.packages {
        let (Some((_, folder)), Some(version)) =
            (path.rsplit_once("node_modules/"), package.version)
        else {
            continue;
        };
        let url = package.resolved.as_deref();
        let is_download = url.is_none_or(|url| url.starts_with("http")) && !package.is_bundled;
        if !is_download || !admits(&package.os, &os) || !admits(&package.cpu, &cpu) {
            continue;
        }
        let name = package.name.as_deref().unwrap_or(folder);
        let is_from_registry = url.is_none_or(|url| url.contains(&format!("-{version}.tgz")));
        tasks.push(match (mirror_of("npm", url, mirrors), url) {
            (Ok(mirror), _) if is_from_registry => {
                let index = format!("{}/{}", mirror.url, name.replace('/', "%2f"));
                PrefetchTask::new(&index, Some(IndexLookup::NpmVersion(version)))?
            }
            (_, Some(url)) => PrefetchTask::new(url, None)?,
            (mirror, None) => return mirror.map(|_| tasks),
        });
    }
    Ok(tasks)
}

fn uv(text: &str, platform: &Platform, mirrors: &[MirrorSummary]) -> Tasks {
    let lock: TomlLock<LockedPythonPackage> = toml::from_str(text)?;
    let field = |table: &toml::Table, key| Some(table.get(key)?.as_str()?.to_owned());
    let mut tasks = Vec::new();
    for package in lock.package {
        let wheels = package
            .wheels
            .iter()
            .filter_map(|wheel| field(wheel, "url"));
        let mut urls: Vec<_> = wheels
            .filter(|url| suits(&file_name(url), platform))
            .collect();
        if urls.is_empty() {
            urls.extend(package.sdist.and_then(|sdist| field(&sdist, "url")));
        }
        let registry = field(&package.source, "registry").filter(|_| !urls.is_empty());
        match registry.and_then(|it| mirror_of("pypi", Some(&it), mirrors).ok()) {
            Some(mirror) => {
                let page = format!("{}{}/", mirror.python_index(), package.name);
                let names = urls.iter().map(|url| file_name(url)).collect();
                tasks.push(PrefetchTask::new(
                    &page,
                    Some(IndexLookup::PythonFiles(names)),
                )?);
            }
            None => {
                for url in urls {
                    tasks.push(PrefetchTask::new(&url, None)?);
                }
            }
        }
    }
    Ok(tasks)
}

/// By the platform tag at the end of a wheel's name.
fn suits(wheel: &str, platform: &Platform) -> bool {
    let tag = wheel
        .trim_end_matches(".whl")
        .rsplit('-')
        .next()
        .unwrap_or(wheel);
    let os = platform
        .os
        .replace("darwin", "macosx")
        .replace("windows", "win");
    let architecture = &*platform.architecture;
    let alias = architecture
        .replace("amd64", "x86_64")
        .replace("arm64", "aarch64");
    let has_architecture = [architecture, &alias, "universal2"]
        .iter()
        .any(|it| tag.ends_with(it));
    tag == "any" || (tag.contains(&os) && has_architecture)
}

fn cargo(text: &str, mirrors: &[MirrorSummary]) -> Tasks {
    let lock: TomlLock<LockedCrate> = toml::from_str(text)?;
    let mut by_registry = BTreeMap::<String, Vec<_>>::new();
    // Only a crate from a registry has a checksum.
    for locked in lock.package.into_iter().filter(|it| it.checksum.is_some()) {
        let sparse = locked
            .source
            .as_ref()
            .and_then(|it| it.strip_prefix("sparse+"));
        let registry = match (mirror_of("cargo", sparse, mirrors), sparse) {
            (Err(_), Some(url)) => url.trim_end_matches('/').to_owned(),
            (mirror, _) => mirror?.url.clone(),
        };
        by_registry.entry(registry).or_default().push(locked);
    }
    let task = |(registry, crates)| {
        PrefetchTask::new(
            &format!("{registry}/config.json"),
            Some(IndexLookup::Crates(crates)),
        )
    };
    by_registry.into_iter().map(task).collect()
}

fn go(text: &str, mirrors: &[MirrorSummary]) -> Tasks {
    let mirror = &mirror_of("go", None, mirrors)?.url;
    // A proxy's URLs write a capital letter as `!` and the small one.
    let escape = |it: char| {
        it.is_ascii_uppercase()
            .then_some('!')
            .into_iter()
            .chain([it.to_ascii_lowercase()])
    };
    let mut tasks = Vec::new();
    for line in text.lines().filter(|line| !line.trim().is_empty()) {
        let line: String = line.chars().flat_map(escape).collect();
        let [module, version, _] = line.split_whitespace().collect::<Vec<_>>()[..] else {
            anyhow::bail!("`{line}` is not a module, a version and a hash");
        };
        let (version, kinds): (_, &[_]) = match version.strip_suffix("/go.mod") {
            Some(version) => (version, &["mod"]),
            None => (version, &["info", "zip"]),
        };
        for kind in kinds {
            tasks.push(PrefetchTask::new(
                &format!("{mirror}/{module}/@v/{version}.{kind}"),
                None,
            )?);
        }
    }
    Ok(tasks)
}

fn mirror_of<'a>(
    preset: &str,
    url: Option<&str>,
    mirrors: &'a [MirrorSummary],
) -> anyhow::Result<&'a MirrorSummary> {
    let all = || mirrors.iter().filter(|mirror| mirror.preset == preset);
    let is_under =
        |base: &String| url.is_some_and(|url| format!("{url}/").starts_with(&format!("{base}/")));
    let own = all().find(|mirror| is_under(&mirror.upstream) || is_under(&mirror.url));
    (own.or_else(|| all().next())).with_context(|| {
        format!("it needs an origin with `preset = \"{preset}\"` and an `upstream`")
    })
}
