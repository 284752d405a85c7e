//! The JSON Schema of the config file, for editors.
//!
//! Invariant: no key is listed by hand. The keys and their kinds are those that the parser asks for
//! as it reads the manual's examples, and the descriptions come from the manual.

mod manual;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::file;
use super::table::{KeyKind, ParseContext};

/// The schema checks keys and their types. Validating values is left to `farthing check`.
pub fn schema() -> Value {
    let mut schema = table("", &keys());
    schema["$schema"] = json!("http://json-schema.org/draft-07/schema#");
    schema["title"] = json!("farthing config");
    schema
}

/// Keyed by dotted name.
type Keys = BTreeMap<String, KeyKind>;

fn keys() -> Keys {
    let context = ParseContext::new(Path::new(""));
    for example in manual::PAGES.into_iter().flat_map(manual::examples) {
        // A test checks that every example loads. A failing example would still record some keys.
        let _ = file::read(example, &context);
    }
    context.known.take()
}

/// The schema of the table whose keys start with `prefix`.
fn table(prefix: &str, keys: &Keys) -> Value {
    let mut properties = Map::new();
    let mut required = Vec::new();
    for (name, shape) in keys {
        let Some(key) = name.strip_prefix(prefix).filter(|key| !key.contains('.')) else {
            continue;
        };
        let mut property = property(name, shape, keys);
        if let Some(description) = manual::describe(name) {
            property["description"] = json!(description);
        }
        properties.insert(key.to_owned(), property);
        if *shape == KeyKind::Required {
            required.push(key);
        }
    }
    json!({
        "type": "object",
        "properties": properties,
        "required": required,
        "additionalProperties": false,
    })
}

fn property(name: &str, shape: &KeyKind, keys: &Keys) -> Value {
    let value = json!({ "type": ["string", "number"] });
    let table = || table(&format!("{name}."), keys);
    let one_or_many = |one: Value| json!({ "anyOf": [{ "type": "array", "items": one }, one] });
    match shape {
        KeyKind::Value | KeyKind::Required => value,
        KeyKind::Flag => json!({ "type": "boolean" }),
        KeyKind::Choice(words) => json!({ "enum": words }),
        KeyKind::List => one_or_many(value),
        KeyKind::Table => table(),
        KeyKind::Tables => one_or_many(table()),
        KeyKind::Map => json!({ "type": "object", "additionalProperties": value }),
    }
}
