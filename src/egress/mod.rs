//! Outbound traffic: links, connection pools, link health and byte metering.
//!
//! Invariant: each fetch and tunnel uses the cheapest working link, connects only to addresses that
//! the guard allows for its client, and is charged for every byte that it transfers.

mod connection;
mod dial;
mod dns;
mod download;
mod error;
mod framing;
mod guard;
mod health;
mod hop;
mod link;
mod meter;
mod outgoing;
mod parent;
mod pool;
mod routing;
mod socket;
mod splice;
mod target;
mod tls;
mod upload;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use http::uri::Authority;
use http::{Request, Uri};

use self::dial::Dialer;
pub use self::dial::Stream as Tunnel;
pub use self::download::Download;
pub use self::error::EgressError;
pub use self::guard::{Audience, Clearance};
pub use self::health::Health;
pub use self::link::Fetched;
use self::link::{Link, Payer};
pub use self::outgoing::Interim;
use self::outgoing::Outgoing;
pub use self::routing::Candidate;
use self::routing::Router;
pub use self::splice::splice;
use self::target::{Purpose, Target};
pub use self::tls::SetupError;
pub use self::upload::Upload;
use crate::books::Books;
use crate::config::{Config, Origin};
use crate::money::LinkId;
use crate::policy::MissPrice;

/// The links of one config.
pub struct Egress {
    router: Router,
    /// The unbilled link to other nodes in the same network.
    internal: Arc<Link>,
    admin: SocketAddr,
}

/// The client that a fetch or tunnel is for, and the links that it may use.
#[derive(Clone)]
pub struct Errand {
    pub origin: Arc<Origin>,
    pub client: IpAddr,
    /// A link to try last, such as the one on which a download was interrupted.
    pub avoid: Option<LinkId>,
    pub interim: Option<Interim>,
    /// Overrides the address scope, for an upstream that the operator did not configure.
    pub clearance: Option<Clearance>,
}

impl Errand {
    pub fn new(origin: Arc<Origin>, client: IpAddr) -> Self {
        Self {
            origin,
            client,
            avoid: None,
            interim: None,
            clearance: None,
        }
    }
}

impl Egress {
    /// `admin` is the address that the admin port is bound to, which is never dialled.
    pub fn new(config: &Config, books: Books, admin: SocketAddr) -> Result<Self, SetupError> {
        Self::succeeding(&[], config, books, admin)
    }

    /// Unchanged links keep their health. Pools start empty, since the trusted roots may differ.
    pub fn reload(&self, config: &Config, books: Books) -> Result<Self, SetupError> {
        Self::succeeding(&self.router.links, config, books, self.admin)
    }

    fn succeeding(
        previous: &[Arc<Link>],
        config: &Config,
        books: Books,
        admin: SocketAddr,
    ) -> Result<Self, SetupError> {
        let dialer = Arc::new(Dialer::new(config, admin)?);
        let link = |id| {
            Arc::new(Link::new(
                LinkId(id),
                config,
                Arc::clone(&dialer),
                books.clone(),
                previous,
            ))
        };
        let links = (0..config.links.len()).map(link).collect();
        let internal = Link::internal(config, dialer, books.clone()).into();
        let router = Router { links, books };
        Ok(Self {
            router,
            internal,
            admin,
        })
    }

    /// Sends a request and waits for the response headers. The URI is the client's, in absolute
    /// form.
    pub async fn send(
        &self,
        errand: &Errand,
        request: Request<Upload>,
    ) -> Result<Fetched, EgressError> {
        let Errand {
            origin,
            client,
            avoid,
            interim,
            clearance,
        } = errand;
        let named = request.uri().authority().cloned();
        let payer = Payer {
            host: named.as_ref().map_or("", Authority::host),
            client: *client,
        };
        let mut outgoing = Outgoing::new(request, origin, *client, interim.clone())?;
        outgoing.target.clearance = clearance.unwrap_or(outgoing.target.clearance);
        let mut itinerary = self
            .router
            .plan(&origin.links, *avoid, &outgoing.target, payer)
            .await;
        while let Some(link) = itinerary.next_link() {
            match link.fetch(&mut outgoing, payer, itinerary.is_last()).await {
                Ok(fetched) => {
                    itinerary.arrived(link);
                    return Ok(fetched);
                }
                Err(fault) => itinerary.failed(link, fault, outgoing.can_be_sent()),
            }
        }
        Err(itinerary.into_error())
    }

    /// Connects to `authority` itself, ignoring any `upstream` that its origin has.
    pub async fn tunnel(
        &self,
        errand: &Errand,
        authority: &Authority,
    ) -> Result<(Tunnel, LinkId), EgressError> {
        let target = Target::tunnel(authority, errand.client)?;
        let payer = Payer {
            host: authority.host(),
            client: errand.client,
        };
        let mut itinerary = self
            .router
            .plan(&errand.origin.links, errand.avoid, &target, payer)
            .await;
        while let Some(link) = itinerary.next_link() {
            let tab = link.tab(payer);
            tab.blame("tunnel");
            match link.open(&target, tab.clone()).await {
                Ok(tunnel) => {
                    tab.request();
                    itinerary.arrived(link);
                    return Ok((tunnel, link.id));
                }
                Err(fault) => itinerary.failed(link, fault, true),
            }
        }
        Err(itinerary.into_error())
    }

    /// The origin's links, in the order that a fetch of `uri` would try them now.
    pub fn candidates(&self, origin: &Origin, uri: &Uri) -> Vec<Candidate> {
        let anyone = IpAddr::from([0; 4]);
        let target = Target::of(origin, uri, anyone, Purpose::Download).ok();
        self.router.candidates(
            &origin.links,
            target.as_ref().map(|target| &target.endpoint),
        )
    }

    /// The current state of every link, in config order.
    pub fn links(&self) -> Vec<Candidate> {
        let ids = (0..self.router.links.len()).map(LinkId);
        ids.flat_map(|id| self.router.candidates(&[id], None))
            .collect()
    }

    /// What fetching one of the origin's objects again is expected to cost.
    pub fn miss_price(&self, origin: &Origin) -> MissPrice {
        self.router.miss_price(origin)
    }
}
