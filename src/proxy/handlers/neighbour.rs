//! Serves a neighbour from the cache, in ad hoc mode.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use http::{Response, request};
use http_body_util::BodyExt;

use crate::proxy::cache::{hit, lookup};
use crate::proxy::context::body::Body;
use crate::proxy::context::client::{Client, Connection};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::shared::Proxy;
use crate::signed;
use crate::signed::wire::Name;

/// `request` has only a path.
pub fn stored(
    proxy: Arc<Proxy>,
    name: &Name,
    request: request::Parts,
    asker: SocketAddr,
) -> Option<Response<signed::ServerBody>> {
    let url = format!("http://{name}.{}{}", proxy.config.names.suffix, request.uri);
    let connection = Connection::new(asker.ip(), proxy.ports.proxy, false);
    let client = Arc::new(Client::new(connection, ()));
    let ctx = Arc::new(RequestContext::new(
        proxy,
        client,
        request,
        url.parse().ok()?,
        None,
    ));
    let reply = hit::serve(&ctx, lookup::in_memory(&ctx).into_hit()?)?;
    let body = |content| {
        Body::new(content, None)
            .map_err(io::Error::other)
            .boxed_unsync()
    };
    Some(reply.response.map(body))
}
