//! The way upstream for a request that the store has a part in, so that another farthing's may.

use super::error::UpstreamError;
use super::hops::fetch::fetch;
use super::inbound::Inbound;
use super::origin;
use super::outbound::Outbound;
use super::visit::Visit;

pub async fn send(outbound: Outbound, visit: &Visit) -> Result<Inbound, UpstreamError> {
    match visit.proxy.has_peers() && visit.may_fetch() {
        true => Box::pin(fetch(outbound, visit)).await,
        false => origin::fetch(outbound, visit).await,
    }
}
