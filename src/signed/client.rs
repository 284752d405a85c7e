//! Sends requests to mirrors, resolvers and origins, using the links and the destination guard.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{ACCEPT_ENCODING, VIA};
use http::uri::Scheme;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, request};
use http_body_util::Full;

use super::AnnouncedContent;
use super::wire::Location;
use crate::accounting::{Accounting, Payer};
use crate::billing::{LinkId, Money};
use crate::config::{Hosts, OriginConfig, ProxyConfig, Upstream};
use crate::destination_guard::AddressScope;
use crate::egress::{Egress, EgressError, FetchOptions, Fetched, Upload};

#[derive(Clone)]
pub struct NameClient {
    pub config: Arc<ProxyConfig>,
    pub egress: Arc<Egress>,
    /// The requesting client. The destination guard allows only what its address may reach.
    pub payer: Payer,
    /// The name's host, which the ledger charges and an `[[origin]]` may match.
    pub host: Option<Arc<str>>,
    /// The proxies that the request has passed through, used to detect forwarding loops.
    pub via: Vec<HeaderValue>,
    /// How to reach the server with [`ServerTrust::Peer`], if there is one.
    pub peer: Option<PeerRoute>,
}

pub type PeerRoute =
    Arc<dyn Fn(request::Parts) -> BoxFuture<'static, Result<Fetched, EgressError>> + Send + Sync>;

/// A server's location, and how far it is trusted, which depends on where the location came from.
#[derive(Clone, Debug)]
pub struct RemoteServer {
    pub location: Location,
    pub trust: ServerTrust,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ServerTrust {
    /// Given in the config, or on the command line.
    Operator,
    /// Listed in a record, which anyone with a key can make.
    Untrusted,
    /// Announced on the ad hoc interface.
    Neighbour(AnnouncedContent),
    /// Another operator's cache, which has advertised the file.
    Peer,
}

impl ServerTrust {
    pub fn server_at(self, location: Location) -> RemoteServer {
        let trust = self;
        RemoteServer { location, trust }
    }
}

#[derive(Clone)]
pub struct NameRequest {
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Bytes,
}

impl NameRequest {
    pub fn new(method: Method, target: &str) -> Self {
        let call = Self {
            method,
            target: target.to_owned(),
            headers: HeaderMap::new(),
            body: Bytes::new(),
        };
        // Only one representation of each URL is signed, so ask for no content coding.
        call.header(ACCEPT_ENCODING, HeaderValue::from_static("identity"))
    }

    pub fn header(mut self, name: HeaderName, value: HeaderValue) -> Self {
        self.headers.insert(name, value);
        self
    }

    pub fn body(self, body: impl Into<Bytes>) -> Self {
        let body = body.into();
        Self { body, ..self }
    }
}

impl NameClient {
    /// A client for CLI commands. It keeps no ledger, and may reach whatever its user can.
    pub fn standalone(
        config: ProxyConfig,
    ) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let no_admin_port = (Ipv4Addr::LOCALHOST, 0).into();
        let egress = Egress::new(&config, Accounting::open(&config)?, no_admin_port)?;
        Ok(Self {
            config: Arc::new(config),
            egress: Arc::new(egress),
            payer: IpAddr::from(Ipv4Addr::LOCALHOST).into(),
            host: None,
            via: Vec::new(),
            peer: None,
        })
    }

    pub async fn send(
        &self,
        server: &RemoteServer,
        call: NameRequest,
    ) -> Result<Fetched, EgressError> {
        let mut request = Request::new(Upload::new(Full::new(call.body)));
        *request.uri_mut() = self.uri(server, &call.target)?;
        *request.method_mut() = call.method;
        *request.headers_mut() = call.headers;
        for hop in &self.via {
            request.headers_mut().append(VIA, hop.clone());
        }
        if let (ServerTrust::Peer, Some(peer)) = (server.trust, &self.peer) {
            return peer(request.into_parts().0).await;
        }
        let options = FetchOptions {
            scope: match server.trust {
                ServerTrust::Operator => None,
                ServerTrust::Neighbour(_) if server.location.is_link_local() => {
                    Some(AddressScope::LinkLocal)
                }
                _ => Some(AddressScope::of(self.payer.address)),
            },
            ..FetchOptions::new(Arc::new(self.origin(server)), self.payer.clone())
        };
        self.egress.send(&options, request).await
    }

    /// A sort key: whether all links to `server` are stopped, then the current price per byte.
    pub fn price(&self, server: &RemoteServer) -> (bool, Option<Money>) {
        if server.trust == ServerTrust::Peer {
            return (false, Some(Money::ZERO));
        }
        let uri = self.uri(server, "/").unwrap_or_default();
        let candidates = self.egress.candidates(&self.origin(server), &uri);
        let price = candidates
            .first()
            .and_then(|link| Some(link.quote?.per_byte));
        (price.is_none(), price)
    }

    fn uri(&self, server: &RemoteServer, target: &str) -> Result<Uri, EgressError> {
        let host = self.host.as_deref();
        let host = host.unwrap_or(server.location.authority().as_str());
        (format!("http://{host}{target}").parse()).map_err(|_| EgressError::Url("it is too long"))
    }

    fn origin(&self, server: &RemoteServer) -> OriginConfig {
        let location = &server.location;
        let upstream = Upstream {
            scheme: if location.is_secure() {
                Scheme::HTTPS
            } else {
                Scheme::HTTP
            },
            authority: location.authority().clone(),
            base_path: location.base_path().to_owned(),
            use_upstream_host: true,
            h2c: false,
            credentials: None,
        };
        OriginConfig {
            upstream: Some(upstream),
            ..OriginConfig::catch_all(self.links(server))
        }
    }

    /// Any link, unless an `[[origin]]` other than `*` matches the name or the location.
    fn links(&self, RemoteServer { location, trust }: &RemoteServer) -> Arc<[LinkId]> {
        if let ServerTrust::Neighbour(_) = trust {
            return self
                .config
                .names
                .ad_hoc
                .iter()
                .map(|ad_hoc| ad_hoc.link)
                .collect();
        }
        let name = self.host.as_deref().map(|host| (host, 80));
        (name.into_iter())
            .chain([(location.authority().host(), location.port())])
            .map(|(host, port)| self.config.route(host, port).1)
            .find(|origin| origin.host.hosts != Hosts::All)
            .map_or(&self.config.names.links, |origin| &origin.links)
            .clone()
    }
}
