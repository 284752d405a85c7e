//! Counts the requests that failed or were refused, by cause, for the dashboard.
//!
//! Invariant: memory is bounded, since causes come from the code and statuses have three digits.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use http::StatusCode;
use parking_lot::Mutex;

use super::cache_status::{CacheStatus, Outcome};

#[derive(Default)]
pub struct Failures(Mutex<FailuresState>);

#[derive(Default)]
struct FailuresState {
    by_cause: BTreeMap<FailureCause, FailureCount>,
    /// The totals at intervals over `RECENT`, oldest first.
    samples: VecDeque<(Instant, RequestTotals)>,
    /// The last sample that has become older than `RECENT`.
    baseline: RequestTotals,
}

#[derive(Clone, Copy, Eq, Ord, PartialEq, PartialOrd)]
pub struct FailureCause {
    pub status: StatusCode,
    /// An error type of `Proxy-Status`, `origin_error` or `broken_response`.
    pub name: &'static str,
}

#[derive(Clone)]
pub struct FailureCount {
    pub count: u64,
    pub last_at: Instant,
    pub last_host: Option<String>,
}

#[derive(Clone, Copy, Default)]
pub struct RequestTotals {
    pub requests: u64,
    /// Refusals are not included.
    pub failed: u64,
}

impl Failures {
    pub fn record(&self, cause: FailureCause, host: Option<&str>) {
        let host = host.map(|host| host[..host.floor_char_boundary(MAX_HOST_LEN)].to_owned());
        let by_cause = &mut self.0.lock().by_cause;
        let count = FailureCount {
            count: by_cause.get(&cause).map_or(0, |it| it.count) + 1,
            last_at: Instant::now(),
            last_host: host,
        };
        by_cause.insert(cause, count);
    }

    /// Call it every second or so, with the number of requests since the start.
    pub fn sample(&self, requests: u64, now: Instant) {
        let mut state = self.0.lock();
        let totals = state.totals(requests);
        state.samples.push_back((now, totals));
        while let Some((_, old)) = state.samples.pop_front_if(|(at, _)| now - *at > RECENT) {
            state.baseline = old;
        }
    }

    pub fn by_cause(&self) -> Vec<(FailureCause, FailureCount)> {
        self.0.lock().by_cause.clone().into_iter().collect()
    }

    /// The totals since the start, and those of the last five minutes.
    pub fn totals(&self, requests: u64) -> (RequestTotals, RequestTotals) {
        let state = self.0.lock();
        let all = state.totals(requests);
        let recent = RequestTotals {
            requests: all.requests.saturating_sub(state.baseline.requests),
            failed: all.failed - state.baseline.failed,
        };
        (all, recent)
    }
}

impl FailuresState {
    fn totals(&self, requests: u64) -> RequestTotals {
        let failed = self.by_cause.iter().filter(|(it, _)| !it.is_refusal());
        let failed = failed.map(|(_, it)| it.count).sum();
        RequestTotals { requests, failed }
    }
}

impl FailureCause {
    pub const OVER_LIMIT: Self = Self {
        status: StatusCode::TOO_MANY_REQUESTS,
        name: "http_request_denied",
    };

    /// `None` if the request succeeded, the client left, or it asked only for a stored response.
    pub fn of(status: StatusCode, cache: &CacheStatus, is_broken: bool) -> Option<Self> {
        let name = match (cache.outcome, cache.detail) {
            _ if is_broken => "broken_response",
            (Outcome::Error, Some("client_left" | "proxy_internal_response")) => return None,
            (Outcome::Error, Some("http_request_denied")) if status.is_server_error() => {
                return None;
            }
            (Outcome::Error, _) => cache.reason(),
            _ if status.is_server_error() => "origin_error",
            _ => return None,
        };
        Some(Self { status, name })
    }

    /// Whether the proxy turned the request down, as opposed to failing to serve it.
    pub fn is_refusal(self) -> bool {
        self.status.is_client_error() && self.name != "broken_response"
    }

    pub fn describe(self) -> &'static str {
        match self.name {
            "origin_error" => "the origin answered with an error",
            "broken_response" | "http_response_incomplete" => {
                "the response was cut short or corrupt"
            }
            "connection_refused" => "the connection was refused",
            "connection_terminated" => "the connection closed before a response",
            "connection_timeout" => "connecting timed out",
            "connection_read_timeout" | "connection_write_timeout" => "the transfer stalled",
            "connection_limit_reached" => "`limits.memory`, `limits.fetches` or open files ran out",
            "dns_error" => "DNS had no address for the host",
            "dns_timeout" => "DNS did not answer",
            "destination_ip_unroutable" => "there was no route to the host",
            "destination_ip_prohibited" => "the destination guard forbade the address",
            "destination_not_found" => "the URL names nothing that the proxy serves",
            "destination_unavailable" => "no link, parent or mirror could take the request",
            "http_response_timeout" => "no response came in time",
            "http_protocol_error" => "the response was not valid HTTP, or redirected for too long",
            "http_response_header_section_size" => "the response's headers were too large",
            "http_request_error" => "the request was not valid",
            "http_request_denied" => match self.status {
                StatusCode::UNAUTHORIZED | StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
                    "the client had no valid credentials"
                }
                StatusCode::TOO_MANY_REQUESTS => "the client was over a limit",
                _ => "the request was not allowed",
            },
            "proxy_configuration_error" => "a link's source, interface or parent is set wrongly",
            "proxy_loop_detected" => "the request came back to this proxy",
            "proxy_internal_error" => "the proxy failed; its log has the cause",
            "tls_certificate_error" => "the origin's certificate was not accepted",
            "tls_protocol_error" => "the TLS handshake failed",
            other => other,
        }
    }
}

const RECENT: Duration = Duration::from_secs(300);
const MAX_HOST_LEN: usize = 255;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failure_is_recent_for_five_minutes_and_a_refusal_is_no_failure() {
        let (failures, start) = (Failures::default(), Instant::now());
        for status in [StatusCode::BAD_GATEWAY, StatusCode::FORBIDDEN] {
            failures.record(FailureCause { status, name: "x" }, None);
        }
        let recent_after = |seconds| {
            failures.sample(10, start + Duration::from_secs(seconds));
            let (all, recent) = failures.totals(10);
            assert_eq!((all.requests, all.failed), (10, 1));
            (recent.requests, recent.failed)
        };
        assert_eq!([0, 300, 301].map(recent_after), [(10, 1), (10, 1), (0, 0)]);
    }
}
