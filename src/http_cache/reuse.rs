//! Whether a stored response may answer a request without the origin (RFC 9111 §4).

use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, IF_MATCH, IF_UNMODIFIED_SINCE};
use http::{HeaderMap, StatusCode};

use super::directives::RequestDirectives;
use super::stored::StoredResponse;
use super::{date, syntax};

#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Reuse {
    Serve {
        age: Duration,
    },
    /// Stale, but within `stale-while-revalidate` (RFC 5861 §3).
    ServeWhileRevalidating {
        age: Duration,
    },
    Validate(ValidationReason),
}

/// Why the origin must be asked first.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ValidationReason {
    Stale,
    NoCache,
    Purged,
    Authorization,
    Precondition,
    RequestNoCache,
    RequestMaxAge,
    RequestMinFresh,
}

impl ValidationReason {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Stale => "stale",
            Self::NoCache => "no-cache",
            Self::Purged => "purged",
            Self::Authorization => "authorization",
            Self::Precondition => "precondition",
            Self::RequestNoCache => "request-no-cache",
            Self::RequestMaxAge => "request-max-age",
            Self::RequestMinFresh => "request-min-fresh",
        }
    }

    /// Whether RFC 9211 calls this `fwd=request`, rather than `fwd=stale`.
    pub fn is_about_request(self) -> bool {
        !matches!(self, Self::Stale | Self::NoCache | Self::Purged)
    }
}

/// Decides for a variant that [matches](Stored::matches) the request.
pub fn reuse(stored: &StoredResponse, request: &HeaderMap, now: SystemTime) -> Reuse {
    let directives = RequestDirectives::parse(request);
    let freshness = &stored.freshness;
    let age = freshness.age(now);
    if stored.invalidated {
        return Reuse::Validate(ValidationReason::Purged);
    }
    if freshness.no_cache {
        return Reuse::Validate(ValidationReason::NoCache);
    }
    if let Some(reason) = needs_origin(stored, request, now)
        .or_else(|| request_requires_validation(stored, &directives, age))
    {
        return Reuse::Validate(reason);
    }
    // RFC 9111 §4.2: an age equal to the lifetime is already stale.
    let Some(staleness) = age.checked_sub(freshness.lifetime) else {
        return Reuse::Serve { age };
    };
    if freshness.forbids_stale_use(now) || refuses_stale(&directives, staleness) {
        Reuse::Validate(ValidationReason::Stale)
    } else if staleness < freshness.stale_while_revalidate {
        Reuse::ServeWhileRevalidating { age }
    } else if directives.max_stale.is_some() {
        Reuse::Serve { age }
    } else {
        Reuse::Validate(ValidationReason::Stale)
    }
}

/// Why revalidation failed.
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ValidationFailure {
    /// No response came.
    Unreachable,
    Status(StatusCode),
}

/// Whether the stored response may be served after `failure` (RFC 9111 §4.2.4, RFC 5861 §4).
/// Returns `false` for any status other than 500, 502, 503 and 504.
pub fn may_serve_stale(
    stored: &StoredResponse,
    request: &HeaderMap,
    failure: ValidationFailure,
    now: SystemTime,
) -> bool {
    let directives = RequestDirectives::parse(request);
    let freshness = &stored.freshness;
    let age = freshness.age(now);
    let staleness = age.saturating_sub(freshness.lifetime);
    let is_stale = stored.invalidated || freshness.no_cache || age >= freshness.lifetime;
    if (is_stale && freshness.forbids_stale_use(now))
        || needs_origin(stored, request, now).is_some()
    {
        return false;
    }
    let client_refuses = request_requires_validation(stored, &directives, age).is_some()
        || (is_stale && refuses_stale(&directives, staleness));
    if client_refuses && directives.stale_if_error.is_none() {
        return false;
    }
    let granted = directives.stale_if_error.or(freshness.stale_if_error);
    let window = match failure {
        ValidationFailure::Unreachable => granted.or(Some(MAX_STALE_IF_UNREACHABLE)),
        ValidationFailure::Status(status) => {
            granted.filter(|_| matches!(status.as_u16(), 500 | 502..=504))
        }
    };
    window.is_some_and(|window| staleness < window)
}

/// Why the request must go to the origin even if the stored response is fresh.
fn needs_origin(
    stored: &StoredResponse,
    request: &HeaderMap,
    now: SystemTime,
) -> Option<ValidationReason> {
    // An authenticated client may get a different response from an anonymous one, unless the origin
    // marked the response as shareable. A 401 never counts as shareable.
    let for_all = stored.shared && stored.status != StatusCode::UNAUTHORIZED;
    if !for_all && request.contains_key(AUTHORIZATION) {
        Some(ValidationReason::Authorization)
    } else if !preconditions_hold(stored, request, now) {
        Some(ValidationReason::Precondition)
    } else {
        None
    }
}

/// A cache may not fail `If-Match` or `If-Unmodified-Since` (RFC 9111 §4.3.2), but may ignore
/// them (RFC 9110 §13.1.1). That is safe when the stored version is the one that the client
/// names, as it is when a download resumes.
fn preconditions_hold(stored: &StoredResponse, request: &HeaderMap, now: SystemTime) -> bool {
    let validators = &stored.validators;
    if request.contains_key(IF_MATCH) {
        return syntax::list(request, IF_MATCH).any(|tag| validators.matches_strongly(tag));
    }
    date::from_header(request, IF_UNMODIFIED_SINCE, now)
        .is_none_or(|limit| validators.last_modified.is_some_and(|date| date <= limit))
}

/// Whether the request's `Cache-Control` forces validation (RFC 9111 §5.2.1).
fn request_requires_validation(
    stored: &StoredResponse,
    directives: &RequestDirectives,
    age: Duration,
) -> Option<ValidationReason> {
    let left = stored.freshness.lifetime.saturating_sub(age);
    // RFC 8246 §2.1: a reload (`max-age=0`) does not revalidate a fresh `immutable` response. A
    // forced reload (`no-cache`) does.
    let skip_reload = stored.freshness.immutable && !left.is_zero();
    if directives.no_cache {
        Some(ValidationReason::RequestNoCache)
    } else if !skip_reload && directives.max_age.is_some_and(|limit| age >= limit) {
        Some(ValidationReason::RequestMaxAge)
    } else if directives
        .min_fresh
        .is_some_and(|min_fresh| left < min_fresh)
    {
        Some(ValidationReason::RequestMinFresh)
    } else {
        None
    }
}

/// RFC 9111 §5.2.1.1: `max-age` without `max-stale` asks for a fresh response.
fn refuses_stale(directives: &RequestDirectives, staleness: Duration) -> bool {
    match directives.max_stale {
        Some(limit) => staleness > limit,
        None => directives.max_age.is_some() || directives.min_fresh.is_some(),
    }
}

/// How long a stale response is served while the origin is unreachable, without `stale-if-error`.
const MAX_STALE_IF_UNREACHABLE: Duration = Duration::from_hours(7 * 24);
