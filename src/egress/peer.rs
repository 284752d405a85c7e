//! Sends a request to another node's proxy port.

use http::Request;
use http::uri::Authority;

use super::error::{AttemptError, EgressError, LinkFailure};
use super::link::Attribution;
use super::request::RetryableRequest;
use super::target::ConnectTarget;
use super::{Egress, Fetched, Upload};
use crate::accounting::Payer;
use crate::config::RemoteNode;

impl Egress {
    /// Sends a request with an absolute URI, as to a forward proxy. No other link is tried, and a
    /// failure does not affect the link's health.
    pub async fn send_to_peer(
        &self,
        remote: &RemoteNode,
        payer: &Payer,
        request: Request<Upload>,
    ) -> Result<Fetched, EgressError> {
        let link = (remote.link).map_or(&self.internal, |link| &self.router.links[link.0]);
        let refused = || link.refusal(payer).map(EgressError::Refused);
        if let Some(error) = refused() {
            return Err(error);
        }
        let authority = request.uri().authority().cloned();
        let host = authority.as_ref().map_or("", Authority::host);
        let mut outgoing = RetryableRequest::to_peer(request, ConnectTarget::peer(remote)?)?;
        let outcome = match remote.link.map(|link| self.router.accounting.quote(link)) {
            Some(Err(stopped)) => Err(AttemptError::Stopped(stopped)),
            _ => (link.fetch(&mut outgoing, Attribution { host, payer }, true)).await,
        };
        if outcome.is_ok() {
            link.record_success(&outgoing.target.endpoint);
        }
        outcome.map_err(|fault| {
            refused().unwrap_or_else(|| EgressError::Links {
                endpoint: remote.address.to_string(),
                failures: vec![LinkFailure {
                    link: link.config.name.clone(),
                    fault,
                }],
            })
        })
    }
}
