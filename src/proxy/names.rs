//! Hosts under the names suffix, whose responses come from the verifying edge.
//!
//! Invariant: nothing else is ever fetched for such a host, so a hit needs no check.

use http::header::VIA;
use http::{Method, request};

use super::error::UpstreamError;
use super::hops::peer::conduit;
use super::visit::Visit;
use crate::egress::Fetched;
use crate::names::edge::{Network, Verified};
use crate::names::wire::Name;
use crate::names::{self, Trust};

pub async fn fetch(
    visit: &Visit,
    name: Name,
    request: request::Parts,
) -> Result<Fetched<Verified>, UpstreamError> {
    if !matches!(request.method, Method::GET | Method::HEAD) {
        return Err(UpstreamError::ReadOnly);
    }
    let proxy = &visit.proxy;
    let resolvers = proxy.config.names.resolvers.iter();
    let (peer, at_peer) = conduit(visit).unzip();
    let at_upstream = visit.upstream().map(ToString::to_string);
    let known = [(Trust::Peer, at_peer), (Trust::Operator, at_upstream)];
    let network = Network {
        client: names::Client {
            config: proxy.config.clone(),
            egress: proxy.egress.clone(),
            address: visit.peer(),
            host: Some(visit.target.host().into()),
            via: request.headers.get_all(VIA).iter().cloned().collect(),
            peer,
        },
        resolvers: resolvers.filter_map(|url| url.parse().ok()).collect(),
        neighbours: proxy.stall.as_ref().map(|stall| stall.neighbours.clone()),
        known: (known.into_iter())
            .filter_map(|(trust, url)| Some(trust.of(url?.parse().ok()?)))
            .collect(),
    };
    let fetched = proxy
        .edge
        .clone()
        .fetch(network, name.clone(), &request)
        .await?;
    if let Some(stall) = proxy
        .stall
        .as_ref()
        .filter(|_| fetched.response.status().is_success())
    {
        stall.offer(&name);
    }
    Ok(fetched)
}
