//! One request to the origin and its response, with what the rules must know about them.

use std::time::SystemTime;

use http::{request, response};

use super::Overrides;
use super::target::Target;

#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    pub target: &'a Target,
    /// As the client sent it: later requests are compared with this one.
    pub request: &'a request::Parts,
    pub response: &'a response::Parts,
    /// RFC 9110 §15.3.7: after `If-Range`, an origin's 206 may leave out what the client has.
    pub may_be_abridged: bool,
    /// When the request left for the origin.
    pub request_time: SystemTime,
    /// When the response's head arrived.
    pub response_time: SystemTime,
    pub overrides: &'a Overrides,
    pub role: Role,
}

/// Whom the cache works for. Only an origin's own cache obeys `CDN-Cache-Control` (RFC 9213 §3).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum Role {
    Forward,
    Reverse,
}
