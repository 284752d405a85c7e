//! Finds the further URLs that a prefetched index leads to.

use anyhow::Context;
use serde_json::Value;

use super::task::{IndexLookup, PrefetchTask, file_name};

impl PrefetchTask {
    pub fn follow(&self, body: &str) -> anyhow::Result<Vec<Self>> {
        let json = || serde_json::from_str::<Value>(body).context("it is not JSON");
        let file = |link: &str| {
            let url = self
                .url
                .join(link)
                .context("it has a link that is not valid")?;
            Self::new(url.as_str(), None)
        };
        match &self.index {
            None => Ok(Vec::new()),
            Some(IndexLookup::Manifest(pull)) => pull.follow(&json()?),
            Some(IndexLookup::NpmVersion(version)) => {
                let packument = json()?;
                let tarball = packument["versions"][version]["dist"]["tarball"].as_str();
                Ok(vec![file(tarball.with_context(|| {
                    format!("it has no version {version}")
                })?)?])
            }
            Some(IndexLookup::PythonFiles(names)) => {
                let links = python_links(body);
                let find = |name: &String| {
                    let link = links.iter().find(|link| file_name(link) == *name);
                    file(link.with_context(|| format!("it does not list {name}"))?)
                };
                names.iter().map(find).collect()
            }
            Some(IndexLookup::Crates(crates)) => {
                let config = json()?;
                let template = config["dl"].as_str().context("it has no `dl`")?;
                // The index comes first, so that the proxy knows each crate's digest.
                let links = crates
                    .iter()
                    .flat_map(|it| [it.index_path(), it.download_url(template)]);
                links.map(|link| file(&link)).collect()
            }
        }
    }
}

/// From the JSON or the HTML form of a project's page.
fn python_links(page: &str) -> Vec<String> {
    if let Ok(json) = serde_json::from_str::<Value>(page) {
        let files = json["files"].as_array().into_iter().flatten();
        return files
            .filter_map(|file| Some(file["url"].as_str()?.to_owned()))
            .collect();
    }
    let link = |rest: &str| {
        let quote = rest.chars().next().filter(|it| ['"', '\''].contains(it))?;
        Some(rest[1..].split(quote).next()?.replace("&amp;", "&"))
    };
    page.split("href=").skip(1).filter_map(link).collect()
}
