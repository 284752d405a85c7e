use std::fs;
use std::path::PathBuf;

use super::*;

/// The repository's example configs, and the TOML blocks of its manual, each with its file.
fn published_configs() -> Vec<(PathBuf, String)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let mut configs = Vec::new();
    for folder in ["", "docs", "certs", "config"] {
        for entry in fs::read_dir(root.join(folder)).unwrap() {
            let path = entry.unwrap().path();
            let text = || fs::read_to_string(&path).unwrap();
            match path.extension().and_then(|extension| extension.to_str()) {
                Some("toml") if folder == "config" => configs.push((path.clone(), text())),
                Some("md") => {
                    let with_path = |example: &str| (path.clone(), example.to_owned());
                    configs.extend(manual::examples(&text()).map(with_path));
                }
                _ => {}
            }
        }
    }
    configs
}

/// Removes the keys whose names users choose.
fn fixed(mut keys: Keys) -> Keys {
    let maps = keys.iter().filter(|(_, shape)| **shape == KeyKind::Map);
    let prefixes: Vec<String> = maps.map(|(name, _)| format!("{name}.")).collect();
    keys.retain(|name, _| !prefixes.iter().any(|prefix| name.starts_with(prefix)));
    keys
}

#[test]
fn every_published_config_loads_with_no_key_that_the_schema_lacks() {
    let (keys, configs) = (keys(), published_configs());
    assert!(configs.iter().any(|(path, _)| path.ends_with("README.md")));
    for (path, text) in configs {
        let context = ParseContext::new(path.parent().unwrap());
        if let Err(error) = file::read(&text, &context) {
            panic!("{}: {}\n{text}", path.display(), error.locate(&text));
        }
        let mut asked = fixed(context.known.take());
        asked.retain(|name, _| !keys.contains_key(name));
        assert_eq!(asked, Keys::new(), "docs/config.md needs an example");
    }
}

#[test]
fn the_reference_has_an_example_of_every_table() {
    let keys = keys();
    let is_entered = |table| keys.keys().any(|key| key.starts_with(&format!("{table}.")));
    let mut missed = keys.clone();
    missed.retain(|name, shape| {
        matches!(shape, KeyKind::Table | KeyKind::Tables) && !is_entered(name.clone())
    });
    assert_eq!(missed, Keys::new());
}

#[test]
fn the_reference_describes_every_key() {
    let mut keys = fixed(keys());
    keys.retain(|name, _| manual::describe(name).is_none());
    assert_eq!(keys, Keys::new());
    for name in [
        "cache.colour",
        "link.tiers.colour",
        "colour",
        "cache.colour_env",
    ] {
        assert_eq!(manual::describe(name), None, "{name}");
    }
}

#[test]
fn a_key_has_its_shape_and_its_meaning() {
    let schema = schema();
    let cache = &schema["properties"]["cache"]["properties"];
    assert_eq!(cache["policy"]["enum"][0], "coa-learned");
    let memory = cache["memory"]["description"].as_str().unwrap();
    assert!(memory.contains("default: 256MiB"), "{memory}");

    let link = &schema["properties"]["link"]["anyOf"][0]["items"];
    assert_eq!(link["required"], json!(["name"]));
    assert_eq!(
        link["properties"]["parent_env"]["description"],
        "The environment variable that holds `parent`."
    );
}
