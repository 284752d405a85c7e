//! Whether a request may use the cache, and its cache key.

use std::fmt;
use std::sync::Arc;

use http::header::UPGRADE;
use http::{Method, request};

use super::request_url::RequestUrl;
use super::{Overrides, syntax};

/// The normalised URL, without the query parameters in `ignore_query`. Cheap to clone.
#[derive(Clone, Debug, Eq, Hash, Ord, PartialEq, PartialOrd)]
pub struct CacheKey(Arc<str>);

impl CacheKey {
    pub fn new(target: &RequestUrl, overrides: &Overrides) -> Self {
        let ignored = &overrides.ignore_query;
        if !ignored.is_empty()
            && let Some((base, query)) = target.as_str().split_once('?')
        {
            let is_kept = |pair: &&str| {
                !ignored
                    .iter()
                    .any(|pattern| matches_parameter(pattern, pair))
            };
            let kept: Vec<_> = query.split('&').filter(is_kept).collect();
            let mark = if kept.is_empty() { "" } else { "?" };
            return Self([base, mark, &kept.join("&")].concat().into());
        }
        Self(target.url.clone())
    }

    /// A key that a preset builds instead of using the request URL. `name` has the form of a URL.
    pub fn from_name(name: &str) -> Self {
        Self(name.into())
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The scheme and authority, as in [`RequestUrl::origin`]: the scope of a cache group.
    pub fn origin(&self) -> &str {
        let path = self.0.match_indices('/').nth(2);
        path.map_or(&self.0, |(start, _)| &self.0[..start])
    }
}

impl fmt::Display for CacheKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

fn matches_parameter(pattern: &str, pair: &str) -> bool {
    let name = pair.split_once('=').map_or(pair, |(name, _)| name);
    pattern
        .strip_suffix('*')
        .map_or(name == pattern, |prefix| name.starts_with(prefix))
}

/// Why a request goes to the origin without a cache lookup.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum BypassReason {
    Configured,
    Method,
    Upgrade,
    /// The request has a body. The key does not cover it, so the response cannot be shared.
    RequestContent,
}

impl BypassReason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Configured => "bypass",
            Self::Method => "method",
            Self::Upgrade => "upgrade",
            Self::RequestContent => "request-content",
        }
    }
}

/// Whether a stored response could answer this request.
///
/// HTTP/2 can send a body without announcing it in a header, so the caller passes `has_content`.
pub fn cacheable(
    request: &request::Parts,
    has_content: bool,
    overrides: &Overrides,
) -> Result<(), BypassReason> {
    if overrides.bypass {
        Err(BypassReason::Configured)
    } else if !matches!(request.method, Method::GET | Method::HEAD) {
        Err(BypassReason::Method)
    } else if has_content {
        Err(BypassReason::RequestContent)
    } else if asks_for_upgrade(request) {
        Err(BypassReason::Upgrade)
    } else {
        Ok(())
    }
}

/// Some clients offer `h2c` with every request. The offer is hop-by-hop, and is ignored.
fn asks_for_upgrade(request: &request::Parts) -> bool {
    syntax::list(&request.headers, UPGRADE).any(|protocol| !protocol.eq_ignore_ascii_case(b"h2c"))
}
