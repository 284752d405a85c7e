//! Sends a request to its origin: as it is, by its preset's plan, or to the mirrors of a name.

use std::time::SystemTime;

use http::Request;
use http::header::IF_RANGE;

use super::error::UpstreamError;
use super::inbound::Inbound;
use super::inflow::Inflow;
use super::names;
use super::outbound::Outbound;
use super::presets::fetch::fetch as fetch_by_plan;
use super::status::Supplier;
use super::visit::Visit;
use crate::egress::EgressError;
use crate::names::edge::FromPeer;
use crate::store::Custody;

pub async fn fetch(outbound: Outbound, visit: &Visit) -> Result<Inbound, UpstreamError> {
    if !visit.may_fetch() {
        return Err(UpstreamError::CacheOnly);
    }
    let may_be_abridged = outbound.headers.contains_key(IF_RANGE);
    let mut request = Request::new(outbound.body);
    *request.method_mut() = outbound.method;
    *request.headers_mut() = outbound.headers;
    *request.version_mut() = visit.request.version;
    *request.uri_mut() = (visit.target.to_uri()).ok_or(EgressError::Url("it is too long"))?;

    let request_time = SystemTime::now();
    let fetched = match visit.name().transpose()? {
        None if let Some(plan) = &visit.plan => {
            let stored = outbound.confirms.as_deref();
            let fetching = fetch_by_plan(visit, plan, &outbound.errand, request, stored);
            Box::pin(fetching).await?.map(Inflow::Origin)
        }
        None => (visit.proxy.egress.send(&outbound.errand, request).await?).map(Inflow::Origin),
        Some(name) => {
            let verifying = Box::pin(names::fetch(visit, name, request.into_parts().0));
            verifying.await?.map(|body| Inflow::Name(body.into()))
        }
    };
    let is_from_peer = fetched.response.extensions().get::<FromPeer>().is_some();
    let mut inbound = Inbound::new(visit, fetched, request_time, None);
    inbound.may_be_abridged = may_be_abridged;
    if is_from_peer {
        (inbound.supplier, inbound.custody) = (Some((Supplier::Peer, true)), Custody::Neither);
    }
    Ok(inbound)
}
