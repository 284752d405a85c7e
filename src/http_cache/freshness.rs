//! How old a response is, and how old it may get (RFC 9111 §4.2).

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED, SET_COOKIE};
use http::{HeaderMap, StatusCode};

use super::directives::ResponseDirectives;
use super::exchange::Exchange;
use super::{date, syntax};

/// A response extension: the time after which the response must not be served, regardless of its
/// headers or the overrides. Revalidation keeps the deadline unless the new response has one.
#[derive(Clone, Copy, Debug)]
pub struct Deadline(pub SystemTime);

#[derive(Clone, Debug)]
pub struct Freshness {
    /// The origin's `Date`, or else the time of arrival.
    pub date: SystemTime,
    pub response_time: SystemTime,
    pub initial_age: Duration,
    pub lifetime: Duration,
    /// Whether each use needs validation, however young the response is.
    pub no_cache: bool,
    /// Whether a client's reload skips validation while the response is fresh (RFC 8246).
    pub immutable: bool,
    /// Whether the origin forbids any use once it is stale (RFC 9111 §4.2.4).
    pub never_stale: bool,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Option<Duration>,
    pub deadline: Option<Deadline>,
}

impl Freshness {
    pub fn new(
        status: StatusCode,
        headers: &HeaderMap,
        directives: &ResponseDirectives,
        exchange: &Exchange,
    ) -> Self {
        let Exchange {
            response_time,
            overrides,
            ..
        } = *exchange;
        let date = date::from_header(headers, DATE, response_time).unwrap_or(response_time);
        let initial_age = initial_age(headers, date, exchange);
        // Configured lifetimes count from arrival, ignoring time spent in upstream caches.
        let from_arrival = |lifetime| initial_age.saturating_add(lifetime);
        let forced = overrides
            .force_lifetime
            .filter(|_| !status.is_server_error());
        let lifetime = (forced.map(from_arrival))
            .or_else(|| explicit_lifetime(headers, directives, date))
            .or_else(|| overrides.default_lifetime.map(from_arrival))
            .or_else(|| heuristic_lifetime(headers, date));
        let no_cache = directives.no_cache && forced.is_none();
        Self {
            date,
            response_time,
            initial_age,
            lifetime: lifetime.unwrap_or_default(),
            no_cache,
            immutable: directives.immutable,
            never_stale: no_cache
                || directives.must_revalidate
                || directives.proxy_revalidate
                || directives.s_maxage.is_some(),
            stale_while_revalidate: directives.stale_while_revalidate.unwrap_or_default(),
            stale_if_error: directives.stale_if_error,
            deadline: None,
        }
        .with_deadline(exchange.response.extensions.get().copied())
    }

    pub fn with_deadline(mut self, deadline: Option<Deadline>) -> Self {
        if let (None, Some(Deadline(end))) = (self.deadline, deadline) {
            self.lifetime = self.lifetime.min(self.age(end));
            self.deadline = deadline;
        }
        self
    }

    pub fn age(&self, now: SystemTime) -> Duration {
        self.initial_age
            .saturating_add(elapsed(self.response_time, now))
    }

    pub fn forbids_stale_use(&self, now: SystemTime) -> bool {
        self.never_stale || self.deadline.is_some_and(|Deadline(end)| now >= end)
    }

    /// Whether the response could ever be served without being validated first.
    pub fn is_usable(&self) -> bool {
        let grace = self
            .stale_while_revalidate
            .max(self.stale_if_error.unwrap_or_default());
        let grace = if self.never_stale {
            Duration::ZERO
        } else {
            grace
        };
        !self.no_cache && self.initial_age < self.lifetime.saturating_add(grace)
    }
}

/// Whether the origin states a lifetime, valid or not.
pub fn has_explicit_lifetime(headers: &HeaderMap, directives: &ResponseDirectives) -> bool {
    explicit_lifetime(headers, directives, SystemTime::UNIX_EPOCH).is_some()
}

/// RFC 9111 §4.2.3.
fn initial_age(headers: &HeaderMap, date: SystemTime, exchange: &Exchange) -> Duration {
    // `Date` is rounded down to a second, so a fraction of one is no sign of age.
    let apparent_age = Duration::from_secs(elapsed(date, exchange.response_time).as_secs());
    let age = syntax::list(headers, AGE)
        .next()
        .and_then(syntax::delta_seconds);
    let response_delay = elapsed(exchange.request_time, exchange.response_time);
    apparent_age.max(age.unwrap_or_default().saturating_add(response_delay))
}

/// RFC 9111 §4.2.1. An invalid `Expires` is in the past (§5.3).
fn explicit_lifetime(
    headers: &HeaderMap,
    directives: &ResponseDirectives,
    date: SystemTime,
) -> Option<Duration> {
    let until_expiry = || {
        date::from_header(headers, EXPIRES, date)
            .map_or(Duration::ZERO, |expiry| elapsed(date, expiry))
    };
    let expires = !directives.targeted && headers.contains_key(EXPIRES);
    (directives.s_maxage.or(directives.max_age)).or_else(|| expires.then(until_expiry))
}

/// RFC 9111 §4.2.2. A response that sets a cookie may be personal, so it gets no heuristic.
fn heuristic_lifetime(headers: &HeaderMap, date: SystemTime) -> Option<Duration> {
    let unchanged_for = elapsed(date::from_header(headers, LAST_MODIFIED, date)?, date);
    (!headers.contains_key(SET_COOKIE)).then_some((unchanged_for / 10).min(MAX_HEURISTIC_LIFETIME))
}

/// Zero if a clock has gone backwards.
fn elapsed(from: SystemTime, to: SystemTime) -> Duration {
    to.duration_since(from).unwrap_or_default()
}

const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_hours(24);
