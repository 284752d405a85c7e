//! JSON merge patches (RFC 7396), which let the journal write only what has changed.
//!
//! A patch cannot set a member to null, since null means "remove"; the ledger reads a missing
//! member as null.

use serde_json::{Map, Value};

/// The patch that turns `old` into `new`; `None` if they are equal.
pub fn diff(old: &Value, new: &Value) -> Option<Value> {
    let (Value::Object(old), Value::Object(new)) = (old, new) else {
        return (old != new).then(|| new.clone());
    };
    let removed = old.keys().filter(|key| !new.contains_key(*key));
    let changed = new.iter().filter_map(|(key, value)| {
        Some((
            key.clone(),
            diff(old.get(key).unwrap_or(&Value::Null), value)?,
        ))
    });
    let patch: Map<_, _> = removed
        .map(|key| (key.clone(), Value::Null))
        .chain(changed)
        .collect();
    (!patch.is_empty()).then_some(Value::Object(patch))
}

pub fn apply(target: &mut Value, patch: Value) {
    let Value::Object(patch) = patch else {
        return *target = patch;
    };
    let mut members = match target.take() {
        Value::Object(members) => members,
        _ => Map::new(),
    };
    for (key, value) in patch {
        if value.is_null() {
            members.remove(&key);
        } else {
            apply(members.entry(key).or_insert(Value::Null), value);
        }
    }
    *target = Value::Object(members);
}
