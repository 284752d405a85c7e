//! HTTP caching semantics: RFC 9111, the parts of RFC 9110 that it rests on, and its extensions.
//!
//! Invariant: nothing here reads a clock or a socket. The time is an argument, and every
//! refusal has a reason whose `as_str` is stable, because logs and metrics show it.
//!
//! A request goes through these steps in order: [`RequestUrl::parse`], [`cacheable`],
//! [`CacheKey::new`], [`StoredResponse::matches`], [`reuse`], [`select_response`]. An origin's
//! response goes through [`storable`], [`apply_update`] or [`invalidation`].

mod conditional;
mod date;
mod directives;
mod encoding;
mod exchange;
mod freshness;
mod headers;
mod invalidation;
mod key;
mod multipart;
mod range;
mod redact;
mod request_url;
mod reuse;
mod storable;
mod stored;
mod syntax;
#[cfg(test)]
mod tests;
mod update;
pub mod url_spelling;
mod validators;
mod vary;

use std::time::Duration;

pub use self::conditional::{ResponseKind, select_response};
pub use self::directives::{forbids_storing, only_if_cached};
pub use self::exchange::{Exchange, ProxyMode};
pub use self::freshness::Deadline;
pub use self::headers::{content_length, remove_hop_by_hop};
pub use self::invalidation::{cache_groups, invalidation};
pub use self::key::{BypassReason, CacheKey, cacheable};
pub use self::multipart::Multipart;
pub use self::range::{ContentRange, RangeSpec, unsatisfied_range};
pub use self::redact::redacted;
pub use self::request_url::{RequestUrl, RequestUrlError};
pub use self::reuse::{Reuse, ValidationFailure, ValidationReason, may_serve_stale, reuse};
pub use self::storable::{Unstorable, storable};
pub use self::stored::StoredResponse;
pub use self::update::{Update, apply_update, make_conditional, make_unconditional};

/// Configured overrides of the origin's caching headers. Each is off by default.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Overrides {
    /// The lifetime of a response that states none, in place of the heuristic.
    pub default_lifetime: Option<Duration>,
    /// The lifetime of every storable response but a server error, whatever it states.
    pub force_lifetime: Option<Duration>,
    /// Query parameters left out of the cache key: a name, a prefix ending in `*`, or `*`.
    pub ignore_query: Vec<String>,
    /// Nothing is stored or served from the cache.
    pub bypass: bool,
}
