//! Which stored responses an unsafe request invalidates (RFC 9111 §4.4, RFC 9875).
//!
//! Invariant: a response invalidates nothing outside its own origin.

use http::header::{CONTENT_LOCATION, LOCATION};
use http::{HeaderMap, Method, response};
use sfv::{List, ListEntry};

use super::request_url::RequestUrl;
use super::syntax;

#[derive(Debug, Default, PartialEq)]
pub struct Invalidation {
    pub targets: Vec<RequestUrl>,
    /// Cache groups within the target's origin.
    pub groups: Vec<Box<str>>,
}

pub fn invalidation(
    method: &Method,
    target: &RequestUrl,
    response: &response::Parts,
) -> Invalidation {
    if method.is_safe() {
        return Invalidation::default();
    }
    let mut targets = Vec::new();
    if response.status.is_success() || response.status.is_redirection() {
        let named = [LOCATION, CONTENT_LOCATION].into_iter().filter_map(|name| {
            let other = target.join(response.headers.get(name)?.to_str().ok()?)?;
            (other.origin() == target.origin() && other != *target).then_some(other)
        });
        targets.push(target.clone());
        targets.extend(named);
        targets.dedup();
    }
    Invalidation {
        targets,
        groups: groups(&response.headers, "cache-group-invalidation"),
    }
}

/// The cache groups that a response says it is in.
pub fn cache_groups(response: &HeaderMap) -> Vec<Box<str>> {
    groups(response, "cache-groups")
}

/// The strings in a list of groups. Members of other types are skipped.
fn groups(headers: &HeaderMap, name: &str) -> Vec<Box<str>> {
    let group = |entry: &ListEntry| match entry {
        ListEntry::Item(item) => Some(item.bare_item.as_string()?.as_str().into()),
        ListEntry::InnerList(_) => None,
    };
    let list: List = syntax::structured(headers, name).unwrap_or_default();
    list.iter().filter_map(group).collect()
}
