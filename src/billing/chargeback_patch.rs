//! What has changed in the chargeback rows, as a JSON merge patch (RFC 7396).
//!
//! With thousands of active teams, comparing the rows as JSON would take most of the journal's time.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Serialize, Serializer};

use super::chargeback::{Chargeback, SpenderUsage};
use super::top_n::Account;

#[derive(Serialize)]
pub struct ChargebackPatch<'a>(MapPatch<'a, MapPatch<'a, MapPatch<'a, UsagePatch>>>);

/// Rows are never dropped, so no member is removed.
struct MapPatch<'a, T>(Vec<(&'a str, T)>);

#[derive(Serialize)]
struct UsagePatch {
    #[serde(skip_serializing_if = "Option::is_none")]
    fetched: Option<Account>,
    #[serde(skip_serializing_if = "Option::is_none")]
    quota_bytes: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    served: Option<Account>,
    #[serde(skip_serializing_if = "Option::is_none")]
    without_cache: Option<Account>,
}

impl Chargeback {
    /// `None` if nothing has changed.
    pub fn changes_since(&self, old: &Self) -> Option<ChargebackPatch<'_>> {
        let teams = diff_map(Some(&old.0), &self.0, |old, people| {
            diff_map(old, people, |old, links| diff_map(old, links, diff_usage))
        });
        teams.map(ChargebackPatch)
    }
}

fn diff_map<'a, V, T>(
    old: Option<&BTreeMap<Arc<str>, V>>,
    new: &'a BTreeMap<Arc<str>, V>,
    diff: impl Fn(Option<&V>, &'a V) -> Option<T>,
) -> Option<MapPatch<'a, T>> {
    let changed = new.iter().filter_map(|(name, value)| {
        Some((&**name, diff(old.and_then(|old| old.get(name)), value)?))
    });
    Some(MapPatch(changed.collect())).filter(|patch| !patch.0.is_empty())
}

fn diff_usage(old: Option<&SpenderUsage>, new: &SpenderUsage) -> Option<UsagePatch> {
    let SpenderUsage {
        fetched,
        quota_bytes,
        served,
        without_cache,
    } = old.copied().unwrap_or_default();
    (old != Some(new)).then(|| UsagePatch {
        fetched: (new.fetched != fetched).then_some(new.fetched),
        quota_bytes: (new.quota_bytes != quota_bytes).then_some(new.quota_bytes),
        served: (new.served != served).then_some(new.served),
        without_cache: (new.without_cache != without_cache).then_some(new.without_cache),
    })
}

impl<T: Serialize> Serialize for MapPatch<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(self.0.iter().map(|(name, value)| (name, value)))
    }
}
