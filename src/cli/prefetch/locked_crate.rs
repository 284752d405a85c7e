//! A crate in a `Cargo.lock`, and where its registry keeps it.

use serde::Deserialize;

#[derive(Deserialize)]
pub struct LockedCrate {
    name: String,
    version: String,
    pub source: Option<String>,
    pub checksum: Option<String>,
}

impl LockedCrate {
    pub fn index_path(&self) -> String {
        format!("{}/{}", self.prefix(), self.name).to_lowercase()
    }

    /// `template` is the `dl` of the registry's `config.json`.
    pub fn download_url(&self, template: &str) -> String {
        if !template.contains('{') {
            return format!("{template}/{}/{}/download", self.name, self.version);
        }
        (template.replace("{crate}", &self.name))
            .replace("{version}", &self.version)
            .replace("{prefix}", &self.prefix())
            .replace("{lowerprefix}", &self.prefix().to_lowercase())
            .replace(
                "{sha256-checksum}",
                self.checksum.as_deref().unwrap_or_default(),
            )
    }

    fn prefix(&self) -> String {
        match self.name.chars().collect::<Vec<_>>()[..] {
            [a, b, c, d, ..] => format!("{a}{b}/{c}{d}"),
            [a, _, _] => format!("3/{a}"),
            ref short => short.len().to_string(),
        }
    }
}
