//! HTTP caching semantics.

use std::time::Duration;

/// What an operator lays over the origin's own caching headers. Each is off by default.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overrides {
    /// The lifetime of a response that states none, in place of the heuristic.
    pub default_lifetime: Option<Duration>,
    /// The lifetime of every storable response, whatever it states.
    pub force_lifetime: Option<Duration>,
    /// Query parameters left out of the cache key: a name, a prefix ending in `*`, or `*`.
    pub ignore_query: Vec<String>,
    /// Nothing is stored or served from the store.
    pub bypass: bool,
}
