//! Fetches from hosts under the names suffix. Every response is verified against its name.
//!
//! Invariant: nothing else is ever fetched for such a host, so a hit needs no check.

use http::header::VIA;
use http::{Method, request};

use super::peers::sharing::route_for_name;
use crate::egress::{FetchOptions, Fetched};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::request::RequestContext;
use crate::signed::edge::{EdgeNetwork, VerifiedBody};
use crate::signed::wire::Name;
use crate::signed::{self, ServerTrust};

pub async fn fetch(
    ctx: &RequestContext,
    name: Name,
    request: request::Parts,
) -> Result<Fetched<VerifiedBody>, UpstreamError> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(UpstreamError::ReadOnly);
    }
    let proxy = &ctx.proxy;
    // The search would take a refusal for a mirror's failure.
    (proxy.egress).check_payer(&FetchOptions::new(ctx.origin().clone(), ctx.payer()))?;
    let resolvers = proxy.config.names.resolvers.iter();
    let (peer, at_peer) = route_for_name(ctx).unzip();
    let at_upstream = ctx.upstream().map(ToString::to_string);
    let known = [
        (ServerTrust::Peer, at_peer),
        (ServerTrust::Operator, at_upstream),
    ];
    let network = EdgeNetwork {
        client: signed::NameClient {
            config: proxy.config.clone(),
            egress: proxy.egress.clone(),
            payer: ctx.payer(),
            host: Some(ctx.url.host().into()),
            via: request.headers.get_all(VIA).iter().cloned().collect(),
            peer,
        },
        resolvers: resolvers.filter_map(|url| url.parse().ok()).collect(),
        neighbours: proxy
            .neighbour_server
            .as_ref()
            .map(|neighbour_server| neighbour_server.neighbours.clone()),
        known_mirrors: (known.into_iter())
            .filter_map(|(trust, url)| Some(trust.server_at(url?.parse().ok()?)))
            .collect(),
    };
    let fetched = proxy
        .edge
        .clone()
        .fetch(network, name.clone(), &request)
        .await?;
    if let Some(neighbour_server) = proxy
        .neighbour_server
        .as_ref()
        .filter(|_| fetched.response.status().is_success())
    {
        neighbour_server.announce(&name);
    }
    Ok(fetched)
}
