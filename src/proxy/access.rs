//! Decides whether a request is accepted at all.

use http::header::{CONNECTION, TRANSFER_ENCODING, VIA};
use http::{HeaderMap, HeaderName, Method, request};

use super::context::client::Client;
use super::context::error::ProxyError;
use super::context::request::RequestContext;
use crate::config::Limits;

/// RFC 9112 §6.1: a request whose end two servers might place differently is not passed on.
pub fn check_framing(request: &request::Parts, client: &Client) -> Result<(), ProxyError> {
    let declared_length = client.take_declared_length();
    let mut codings = request.headers.get_all(TRANSFER_ENCODING).iter();
    match (codings.next(), codings.next()) {
        (None, _) => Ok(()),
        _ if declared_length => Err(ProxyError::AmbiguousFraming),
        (Some(only), None) if only.as_bytes().eq_ignore_ascii_case(b"chunked") => Ok(()),
        _ => Err(ProxyError::TransferCoding),
    }
}

/// hyper stops reading headers only when its buffer is full, and that may be larger than the limit.
pub fn check_size(headers: &HeaderMap, limits: &Limits) -> Result<(), ProxyError> {
    let lines = headers
        .iter()
        .map(|(name, value)| name.as_str().len() + value.len());
    match lines.sum::<usize>() > limits.head_size {
        true => Err(ProxyError::HeadTooLarge),
        false => Ok(()),
    }
}

/// Removes the headers that `Connection` names, which the origin will not see (RFC 9110 §7.6.1). If
/// the cache saw them, a client could have a response stored as the wrong variant.
pub fn remove_connection_options(headers: &mut HeaderMap) {
    let options = (headers.get_all(CONNECTION).iter())
        .flat_map(|value| value.as_bytes().split(|&byte| byte == b','))
        .map(<[u8]>::trim_ascii)
        .filter(|option| {
            !OWN_CONNECTION_OPTIONS
                .iter()
                .any(|ours| option.eq_ignore_ascii_case(ours))
        });
    let names: Vec<_> = options
        .filter_map(|option| HeaderName::from_bytes(option).ok())
        .collect();
    for name in names {
        headers.remove(name);
    }
}

/// An origin with an upstream is open to all. Anything else is forward proxying.
pub fn authorise(ctx: &RequestContext) -> Result<(), ProxyError> {
    let access = &ctx.proxy.config.access;
    let is_tunnel = ctx.request.method == Method::CONNECT;
    if let Some(host) = &ctx.client.connection.tunnel_to {
        // The client was authorised when it opened the tunnel, for that one host.
        if is_tunnel || host.origin() != ctx.url.origin() {
            return Err(ProxyError::Misdirected);
        }
    } else if (is_tunnel || ctx.upstream().is_none())
        && !access.allows(ctx.principal.address)
        && ctx.principal.user.is_none()
    {
        return Err(match access.users.is_empty() {
            true => ProxyError::NotAClient(ctx.principal.address),
            false => ProxyError::NoCredentials,
        });
    }
    check_loop(ctx)
}

pub fn check_loop(ctx: &RequestContext) -> Result<(), ProxyError> {
    match via_contains(&ctx.request.headers, &ctx.proxy.via.pseudonym) {
        true => Err(ProxyError::Loop),
        false => Ok(()),
    }
}

fn via_contains(headers: &HeaderMap, pseudonym: &str) -> bool {
    headers.get_all(VIA).iter().any(|via| {
        let mut words = via.as_bytes().split(|byte| b" \t,".contains(byte));
        words.any(|word| word == pseudonym.as_bytes())
    })
}

/// The `Connection` options that this proxy acts on. They are removed before forwarding.
const OWN_CONNECTION_OPTIONS: [&[u8]; 5] = [
    b"keep-alive",
    b"close",
    b"te",
    b"upgrade",
    b"proxy-authorization",
];
