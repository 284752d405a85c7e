//! The rules, checked against the RFCs through the module's own interface.
//!
//! Headers are written as text, with ` | ` between lines. In a value, `@-60` is the date 60 seconds
//! before the first response arrives.

mod answering;
mod encoding;
mod properties;
mod reusing;
mod storing;
mod targets;
mod updating;
mod variants;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::{HeaderMap, HeaderName, HeaderValue, Request, Response, request, response};

use super::*;

/// An exchange with the origin, for `URL`.
struct TestExchange {
    request: request::Parts,
    response: response::Parts,
    sent: i64,
    arrived: i64,
    overrides: Overrides,
    role: ProxyMode,
}

fn fetch(response_fields: &str) -> TestExchange {
    TestExchange {
        request: request("GET", ""),
        response: response(200, response_fields),
        sent: 0,
        arrived: 0,
        overrides: Overrides::default(),
        role: ProxyMode::Reverse,
    }
}

impl TestExchange {
    fn status(mut self, status: u16) -> Self {
        self.response.status = status.try_into().unwrap();
        self
    }

    fn method(mut self, method: &str) -> Self {
        self.request.method = method.parse().unwrap();
        self
    }

    fn request_headers(mut self, request_fields: &str) -> Self {
        self.request.headers = fields(request_fields);
        self
    }

    fn between(self, sent: i64, arrived: i64) -> Self {
        Self {
            sent,
            arrived,
            ..self
        }
    }

    fn overriding(mut self, change: impl FnOnce(&mut Overrides)) -> Self {
        change(&mut self.overrides);
        self
    }

    fn stored(&self) -> StoredResponse {
        self.evaluate(storable).unwrap()
    }

    fn unstorable_reason(&self) -> Option<Unstorable> {
        self.evaluate(storable).err()
    }

    fn applied_to(&self, stored: &StoredResponse) -> Update {
        self.evaluate(|exchange| apply_update(stored, exchange))
    }

    fn evaluate<T>(&self, rule: impl FnOnce(&Exchange) -> T) -> T {
        rule(&Exchange {
            target: &URL.parse().unwrap(),
            request: &self.request,
            response: &self.response,
            may_omit_headers: self.request.headers.contains_key("if-range"),
            request_time: at(self.sent),
            response_time: at(self.arrived),
            overrides: &self.overrides,
            mode: self.role,
        })
    }
}

fn stored(response_fields: &str) -> StoredResponse {
    fetch(response_fields).stored()
}

fn request(method: &str, text: &str) -> request::Parts {
    let (mut request, ()) = Request::new(()).into_parts();
    (request.method, request.headers) = (method.parse().unwrap(), fields(text));
    request
}

fn response(status: u16, text: &str) -> response::Parts {
    let (mut response, ()) = Response::new(()).into_parts();
    (response.status, response.headers) = (status.try_into().unwrap(), fields(text));
    response
}

fn fields(text: &str) -> HeaderMap {
    let field = |line: &str| -> (HeaderName, HeaderValue) {
        let (name, value) = line.split_once(':').unwrap();
        let value = match value.trim().strip_prefix('@').map(str::parse) {
            Some(Ok(offset)) => date::format(at(offset)),
            _ => value.trim().parse().unwrap(),
        };
        (name.trim().parse().unwrap(), value)
    };
    text.split(" | ")
        .filter(|line| !line.is_empty())
        .map(field)
        .collect()
}

/// The headers that a client gets with the full response.
fn replayed(stored: &StoredResponse) -> HeaderMap {
    ResponseKind::Full.head(stored, None).into_parts().0.headers
}

/// Seconds from the start of 2030.
fn at(offset: i64) -> SystemTime {
    UNIX_EPOCH + seconds(1_893_456_000u64.strict_add_signed(offset))
}

fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

const URL: &str = "http://a.example/docs/page?v=1";
