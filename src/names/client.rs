//! Sends requests to mirrors, resolvers and origins, using the links and the destination guard.

use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::header::{ACCEPT_ENCODING, VIA};
use http::uri::Scheme;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Request, Uri, request};
use http_body_util::Full;

use super::Holding;
use super::wire::Location;
use crate::books::Books;
use crate::config::{Config, HostPattern, Hosts, Origin, Upstream};
use crate::egress::{Clearance, Egress, EgressError, Errand, Fetched, Upload};
use crate::money::{LinkId, Money};

#[derive(Clone)]
pub struct Client {
    pub config: Arc<Config>,
    pub egress: Arc<Egress>,
    /// The requesting client. The destination guard allows only what this address may reach.
    pub address: IpAddr,
    /// The name's host, which the ledger charges and an `[[origin]]` may match.
    pub host: Option<Arc<str>>,
    /// The proxies that the request has passed through, used to detect forwarding loops.
    pub via: Vec<HeaderValue>,
    /// How to reach the server with [`ServerTrust::Peer`], if there is one.
    pub peer: Option<Conduit>,
}

pub type Conduit =
    Arc<dyn Fn(request::Parts) -> BoxFuture<'static, Result<Fetched, EgressError>> + Send + Sync>;

/// A server's location, and how far it is trusted, which depends on where the location came from.
#[derive(Clone, Debug)]
pub struct Server {
    pub location: Location,
    pub trust: Trust,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Trust {
    /// Given in the config, or on the command line.
    Operator,
    /// Listed in a record, which anyone with a key can make.
    Stranger,
    /// Announced on the ad hoc interface.
    Neighbour(Holding),
    /// Another operator's cache, which has advertised the file.
    Peer,
}

impl Trust {
    pub fn of(self, location: Location) -> Server {
        let trust = self;
        Server { location, trust }
    }
}

#[derive(Clone)]
pub struct Call {
    method: Method,
    target: String,
    headers: HeaderMap,
    body: Bytes,
}

impl Call {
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

impl Client {
    /// A client for CLI commands. It keeps no ledger, and may reach whatever its user can.
    pub fn standalone(config: Config) -> Result<Self, Box<dyn std::error::Error + Send + Sync>> {
        let no_admin_port = (Ipv4Addr::LOCALHOST, 0).into();
        let egress = Egress::new(&config, Books::open(&config)?, no_admin_port)?;
        Ok(Self {
            config: Arc::new(config),
            egress: Arc::new(egress),
            address: Ipv4Addr::LOCALHOST.into(),
            host: None,
            via: Vec::new(),
            peer: None,
        })
    }

    pub async fn send(&self, server: &Server, call: Call) -> Result<Fetched, EgressError> {
        let mut request = Request::new(Upload::new(Full::new(call.body)));
        *request.uri_mut() = self.uri(server, &call.target)?;
        *request.method_mut() = call.method;
        *request.headers_mut() = call.headers;
        for hop in &self.via {
            request.headers_mut().append(VIA, hop.clone());
        }
        if let (Trust::Peer, Some(peer)) = (server.trust, &self.peer) {
            return peer(request.into_parts().0).await;
        }
        let errand = Errand {
            clearance: match server.trust {
                Trust::Operator => None,
                Trust::Neighbour(_) if server.location.is_link_local() => {
                    Some(Clearance::LinkLocal)
                }
                _ => Some(Clearance::of(self.address)),
            },
            ..Errand::new(Arc::new(self.origin(server)), self.address)
        };
        self.egress.send(&errand, request).await
    }

    /// A sort key: whether all links to `server` are stopped, then the current price per byte.
    pub fn price(&self, server: &Server) -> (bool, Option<Money>) {
        if server.trust == Trust::Peer {
            return (false, Some(Money::ZERO));
        }
        let uri = self.uri(server, "/").unwrap_or_default();
        let candidates = self.egress.candidates(&self.origin(server), &uri);
        let price = candidates
            .first()
            .and_then(|link| Some(link.quote?.per_byte));
        (price.is_none(), price)
    }

    fn uri(&self, server: &Server, target: &str) -> Result<Uri, EgressError> {
        let host = self.host.as_deref();
        let host = host.unwrap_or(server.location.authority().as_str());
        (format!("http://{host}{target}").parse()).map_err(|_| EgressError::Url("it is too long"))
    }

    fn origin(&self, server: &Server) -> Origin {
        let location = &server.location;
        let upstream = Upstream {
            scheme: if location.is_secure() {
                Scheme::HTTPS
            } else {
                Scheme::HTTP
            },
            authority: location.authority().clone(),
            base_path: location.base_path().to_owned(),
            own_host: true,
            h2c: false,
        };
        Origin {
            host: HostPattern::ALL,
            links: self.links(server),
            upstream: Some(upstream),
            preset: None,
            overrides: Default::default(),
            request_headers: Vec::new(),
            response_headers: Vec::new(),
        }
    }

    /// Any link, unless an `[[origin]]` other than `*` matches the name or the location.
    fn links(&self, Server { location, trust }: &Server) -> Arc<[LinkId]> {
        if let Trust::Neighbour(_) = trust {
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
