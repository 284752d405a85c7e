//! Sends a request to another node's proxy port.

use std::net::IpAddr;

use http::Request;
use http::uri::Authority;

use super::error::{EgressError, Failure, Fault};
use super::link::Payer;
use super::outgoing::Outgoing;
use super::target::Target;
use super::{Egress, Fetched, Upload};
use crate::config::Remote;

impl Egress {
    /// Sends a request with an absolute URI, as to a forward proxy. No other link is tried, and a
    /// failure does not affect the link's health.
    pub async fn hop(
        &self,
        remote: &Remote,
        client: IpAddr,
        request: Request<Upload>,
    ) -> Result<Fetched, EgressError> {
        let link = (remote.link).map_or(&self.internal, |link| &self.router.links[link.0]);
        let named = request.uri().authority().cloned();
        let host = named.as_ref().map_or("", Authority::host);
        let mut outgoing = Outgoing::hop(request, Target::hop(remote)?)?;
        let outcome = match remote.link.map(|link| self.router.books.quote(link)) {
            Some(Err(stopped)) => Err(Fault::Stopped(stopped)),
            _ => (link.fetch(&mut outgoing, Payer { host, client }, true)).await,
        };
        outcome.map_err(|fault| EgressError::Links {
            endpoint: remote.address.to_string(),
            failures: vec![Failure {
                link: link.config.name.clone(),
                fault,
            }],
        })
    }
}
