//! The manifests and layers of a container image, for one platform.

use anyhow::{Context, bail};
use serde_json::Value;

use super::platform::Platform;
use super::task::{ImagePull, IndexLookup, PrefetchTask};
use crate::client_setup::MirrorSummary;

/// `name` is `[REGISTRY/]REPOSITORY[:TAG][@DIGEST]`.
pub fn task(
    name: &str,
    platform: &Platform,
    mirrors: &[MirrorSummary],
) -> anyhow::Result<PrefetchTask> {
    let (registry, rest) = match name.split_once('/') {
        Some((first, rest)) if first.contains(['.', ':']) || first == "localhost" => {
            (Some(first), rest)
        }
        _ => (None, name),
    };
    let (tagged, digest) = rest
        .split_once('@')
        .map_or((rest, None), |(it, digest)| (it, Some(digest)));
    let (repository, tag) = tagged.split_once(':').unwrap_or((tagged, "latest"));
    let is_allowed = |it: char| it.is_ascii_alphanumeric() || "._-/:@".contains(it);
    if repository.is_empty() || tag.is_empty() || !rest.chars().all(is_allowed) {
        bail!("`{name}` is not an image's name; write one like registry.example/team/app:1.2");
    }
    let mirror = choose_mirror(registry, mirrors).with_context(|| {
        format!("no origin with `preset = \"oci\"` has the `namespace` or `upstream` of `{name}`")
    })?;
    let manifest = |prefix| {
        let pull = ImagePull {
            repository: format!("{}/v2/{prefix}{repository}", mirror.url),
            query: (mirror.namespaces.first()).map_or(String::new(), |it| format!("?ns={it}")),
            platform: Some(platform.clone()),
        };
        pull.manifest(digest.unwrap_or(tag))
    };
    let mut task = manifest("")?;
    // Docker takes a one-word name to be in `library`.
    if !repository.contains('/') {
        task.fallback = Some(manifest("library/")?.into());
    }
    Ok(task)
}

fn choose_mirror<'a>(
    registry: Option<&str>,
    mirrors: &'a [MirrorSummary],
) -> Option<&'a MirrorSummary> {
    let all = || mirrors.iter().filter(|mirror| mirror.preset == "oci");
    let Some(registry) = registry else {
        return all().find(|mirror| mirror.is_default);
    };
    let is_at = |url: &str| url.split('/').nth(2) == Some(registry);
    (all().find(|mirror| mirror.namespaces.iter().any(|it| it == registry)))
        .or_else(|| all().find(|it| is_at(&it.upstream) || (it.is_default && is_at(&it.url))))
}

impl ImagePull {
    pub fn follow(&self, manifest: &Value) -> anyhow::Result<Vec<PrefetchTask>> {
        fn digest(entry: &Value) -> anyhow::Result<&str> {
            entry["digest"]
                .as_str()
                .context("it has an entry with no digest")
        }
        if let (Some(entries), Some(platform)) = (manifest["manifests"].as_array(), &self.platform)
        {
            let entry = entries
                .iter()
                .find(|entry| platform.matches(&entry["platform"]));
            let entry = entry.with_context(|| format!("it has no image for {platform}"))?;
            let chosen = Self {
                platform: None,
                ..self.clone()
            };
            return Ok(vec![chosen.manifest(digest(entry)?)?]);
        }
        let layers = manifest["layers"]
            .as_array()
            .context("it is not an image manifest")?;
        // A layer with its own URLs is not in the registry.
        let blobs = layers.iter().filter(|layer| layer["urls"].is_null());
        let task = |blob| PrefetchTask::new(&self.url("blobs", digest(blob)?), None);
        [&manifest["config"]]
            .into_iter()
            .chain(blobs)
            .map(task)
            .collect()
    }

    fn manifest(self, reference: &str) -> anyhow::Result<PrefetchTask> {
        PrefetchTask::new(
            &self.url("manifests", reference),
            Some(IndexLookup::Manifest(self)),
        )
    }

    fn url(&self, kind: &str, reference: &str) -> String {
        format!("{}/{kind}/{reference}{}", self.repository, self.query)
    }
}
