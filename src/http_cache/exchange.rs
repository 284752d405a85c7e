//! An upstream request and its response, with the context that the caching rules need.

use std::time::SystemTime;

use http::{request, response};

use super::Overrides;
use super::request_url::RequestUrl;

#[derive(Clone, Copy, Debug)]
pub struct Exchange<'a> {
    pub target: &'a RequestUrl,
    /// As the client sent it: later requests are compared with this one.
    pub request: &'a request::Parts,
    pub response: &'a response::Parts,
    /// RFC 9110 §15.3.7: a 206 in reply to `If-Range` may omit headers that the client already has.
    pub may_omit_headers: bool,
    /// When the request left for the origin.
    pub request_time: SystemTime,
    /// When the response headers arrived.
    pub response_time: SystemTime,
    pub overrides: &'a Overrides,
    pub mode: ProxyMode,
}

/// Forward or reverse proxy. Only a reverse proxy obeys `CDN-Cache-Control` (RFC 9213 §3).
#[derive(Clone, Copy, Debug, Eq, PartialEq)]
pub enum ProxyMode {
    Forward,
    Reverse,
}
