//! Sends a request to another farthing's proxy port.

use std::net::IpAddr;

use http::uri::Authority;
use http::{Request, Response};

use super::error::{EgressError, Failure, Fault};
use super::link::Payer;
use super::outgoing::Outgoing;
use super::target::Target;
use super::{Download, Egress, Upload};
use crate::books::Tab;
use crate::money::LinkId;

/// Where another farthing is, and the way there.
#[derive(Clone, Debug)]
pub struct Peer {
    pub address: Authority,
    /// Whether it is reached by TLS.
    pub secure: bool,
    /// `None` within one operator's network, where no invoice counts the bytes.
    pub link: Option<LinkId>,
}

impl Egress {
    /// Sends a request, whose URI is absolute, as to a forward proxy. No other link is tried, and
    /// a peer's failure says nothing about the link's health.
    pub async fn send_to_peer(
        &self,
        peer: &Peer,
        client: IpAddr,
        request: Request<Upload>,
    ) -> Result<(Response<Download>, Tab), EgressError> {
        let link = (peer.link).map_or(&self.internal, |link| &self.router.links[link.0]);
        let named = request.uri().authority().cloned();
        let host = named.as_ref().map_or("", Authority::host);
        let mut outgoing = Outgoing::to_peer(request, Target::peer(&peer.address, peer.secure)?)?;
        let outcome = match peer.link.map(|link| self.router.books.quote(link)) {
            Some(Err(stopped)) => Err(Fault::Stopped(stopped)),
            _ => (link.fetch(&mut outgoing, Payer { host, client }, true)).await,
        };
        let fetched = outcome.map_err(|fault| EgressError::Links {
            endpoint: peer.address.to_string(),
            failures: vec![Failure {
                link: link.config.name.clone(),
                fault,
            }],
        })?;
        Ok((fetched.response, fetched.tab))
    }
}
