//! Reads a Cargo registry's `config.json` and index files.

use serde::Deserialize;
use serde_json::{Map, Value};

use super::site::{CargoConfig, IndexEntry, IndexSite};
use crate::http_cache::RequestUrl;
use crate::presets::digest::ContentDigest;

#[derive(Deserialize)]
struct CrateVersion {
    name: String,
    vers: String,
    cksum: String,
}

/// Returns the text for the client. `None` if it is not a registry's config.
pub fn read_config(text: &[u8], site: &mut IndexSite) -> Option<Vec<u8>> {
    let mut fields: Map<String, Value> = serde_json::from_slice(text).ok()?;
    let mut config = CargoConfig::deserialize(&fields).ok()?;
    config.dl = site.rewrite(&config.dl, true).unwrap_or(config.dl);
    fields.insert("dl".into(), config.dl.clone().into());
    if site.holds_credentials {
        fields.remove("auth-required");
    }
    site.entries.push(IndexEntry::CargoConfig(config));
    serde_json::to_vec(&fields).ok()
}

pub fn read_line(line: &str, site: &mut IndexSite) {
    let own_name = site.page().path().rsplit('/').next().unwrap_or_default();
    if let Some(config) = &site.cargo_config
        && let Ok(version) = serde_json::from_str::<CrateVersion>(line)
        && version.name.eq_ignore_ascii_case(own_name)
        && !version.vers.contains(['/', '?', '#'])
        && let Some(url) = download_url(&config.dl, &version)
    {
        site.add_file(
            &url,
            ContentDigest::from_hex("sha256", &version.cksum),
            None,
        );
    }
}

/// The URL of the `config.json` that belongs to the index file at `index`.
pub fn cargo_config_url(index: &RequestUrl) -> Option<RequestUrl> {
    let (folder, name) = index.path().rsplit_once('/')?;
    let root = folder.strip_suffix(&prefix(name)?)?;
    index.join(&format!("{root}config.json"))
}

fn download_url(template: &str, version: &CrateVersion) -> Option<String> {
    let CrateVersion { name, vers, cksum } = version;
    let prefix = prefix(name)?;
    let markers = [
        ("{crate}", name),
        ("{version}", vers),
        ("{prefix}", &prefix),
        ("{lowerprefix}", &prefix.to_lowercase()),
        ("{sha256-checksum}", cksum),
    ];
    if !markers.iter().any(|(marker, _)| template.contains(marker)) {
        return Some(format!("{template}/{name}/{vers}/download"));
    }
    let fill = |url: String, (marker, value): &(&str, &String)| url.replace(marker, value);
    Some(markers.iter().fold(template.to_owned(), fill))
}

/// The folders that a crate's index file is in.
fn prefix(name: &str) -> Option<String> {
    Some(match name.len() {
        length @ (1 | 2) => length.to_string(),
        3 => format!("3/{}", name.get(..1)?),
        _ => format!("{}/{}", name.get(..2)?, name.get(2..4)?),
    })
}
