//! Outbound traffic: links, connection pools, link health and byte metering.
//!
//! Invariant: each fetch and tunnel uses the cheapest working link, connects only to addresses that
//! the guard allows for its client, and is charged for every byte that it transfers.

mod connection;
mod copy_bidirectional;
mod dial;
mod dns;
mod download;
mod driver;
mod error;
mod framing;
mod health;
mod link;
mod meter;
mod parent;
mod peer;
mod pool;
mod probe;
mod probe_schedule;
mod request;
mod routing;
mod socket;
mod target;
mod tls;
mod upload;

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use http::uri::Authority;
use http::{Request, Uri};

pub use self::copy_bidirectional::copy_bidirectional;
use self::dial::Dialer;
pub use self::dial::Stream as Tunnel;
pub use self::download::Download;
pub use self::error::EgressError;
pub use self::health::Health;
pub use self::link::Fetched;
use self::link::{Attribution, Uplink};
pub use self::probe_schedule::{EVIDENCE_TTL, ProbeSchedule};
pub use self::request::InformationalHook;
use self::request::RetryableRequest;
use self::routing::LinkRouter;
pub use self::routing::UplinkCandidate;
use self::target::{ConnectPurpose, ConnectTarget};
pub use self::tls::TlsSetupError;
pub use self::upload::Upload;
use crate::accounting::{Accounting, Payer};
use crate::billing::LinkId;
use crate::config::{OriginConfig, ProxyConfig};
use crate::destination_guard::AddressScope;
use crate::policy::MissPrice;

/// The links of one config.
pub struct Egress {
    router: LinkRouter,
    /// The unbilled link to other nodes in the same network.
    internal: Arc<Uplink>,
    admin: SocketAddr,
}

/// The client that a fetch or tunnel is for, and the links that it may use.
#[derive(Clone)]
pub struct FetchOptions {
    pub origin: Arc<OriginConfig>,
    pub payer: Payer,
    /// A link to try last, such as the one on which a download was interrupted.
    pub try_last: Option<LinkId>,
    pub on_informational: Option<InformationalHook>,
    /// Overrides the address scope, for an upstream that the operator did not configure.
    pub scope: Option<AddressScope>,
    /// The host that the ledger names, if that is not the one in the request.
    pub billed_host: Option<String>,
}

impl FetchOptions {
    pub fn new(origin: Arc<OriginConfig>, payer: Payer) -> Self {
        Self {
            origin,
            payer,
            try_last: None,
            on_informational: None,
            scope: None,
            billed_host: None,
        }
    }
}

impl Egress {
    /// `admin` is the address that the admin port is bound to, which is never dialled.
    pub fn new(
        config: &ProxyConfig,
        accounting: Accounting,
        admin: SocketAddr,
    ) -> Result<Self, TlsSetupError> {
        Self::build(&[], config, accounting, admin)
    }

    /// Unchanged links keep their health. Pools start empty, since the trusted roots may differ.
    pub fn reload(
        &self,
        config: &ProxyConfig,
        accounting: Accounting,
    ) -> Result<Self, TlsSetupError> {
        Self::build(&self.router.links, config, accounting, self.admin)
    }

    fn build(
        previous: &[Arc<Uplink>],
        config: &ProxyConfig,
        accounting: Accounting,
        admin: SocketAddr,
    ) -> Result<Self, TlsSetupError> {
        let dialer = Arc::new(Dialer::new(config, admin)?);
        let link = |id| {
            Arc::new(Uplink::new(
                LinkId(id),
                config,
                Arc::clone(&dialer),
                accounting.clone(),
                previous,
            ))
        };
        let links = (0..config.links.len()).map(link).collect();
        let internal = Uplink::internal(config, dialer, accounting.clone()).into();
        let router = LinkRouter { links, accounting };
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
        options: &FetchOptions,
        request: Request<Upload>,
    ) -> Result<Fetched, EgressError> {
        let FetchOptions {
            origin,
            payer,
            on_informational,
            scope,
            ..
        } = options;
        let authority = request.uri().authority().cloned();
        let attribution = Attribution {
            host: (options.billed_host.as_deref())
                .unwrap_or_else(|| authority.as_ref().map_or("", Authority::host)),
            payer,
        };
        let mut outgoing =
            RetryableRequest::new(request, origin, payer.address, on_informational.clone())?;
        outgoing.target.scope = scope.unwrap_or(outgoing.target.scope);
        let mut failover = self
            .router
            .plan(&origin.links, options.try_last, payer, &outgoing.target)
            .await;
        while let Some(link) = failover.next_link() {
            match link
                .fetch(&mut outgoing, attribution, failover.is_last())
                .await
            {
                Ok(fetched) => {
                    failover.succeeded(link, &outgoing.target);
                    return Ok(fetched);
                }
                Err(fault) => failover.failed(link, fault, outgoing.can_be_sent()),
            }
        }
        Err(failover.into_error())
    }

    /// Connects to `authority` itself, ignoring any `upstream` that its origin has.
    pub async fn tunnel(
        &self,
        options: &FetchOptions,
        authority: &Authority,
    ) -> Result<(Tunnel, LinkId), EgressError> {
        let target = ConnectTarget::tunnel(authority, options.payer.address)?;
        let attribution = Attribution {
            host: authority.host(),
            payer: &options.payer,
        };
        let mut failover = self
            .router
            .plan(
                &options.origin.links,
                options.try_last,
                &options.payer,
                &target,
            )
            .await;
        while let Some(link) = failover.next_link() {
            let usage = link.usage_meter(attribution);
            usage.set_miss_reason("tunnel");
            match link.open(&target, usage.clone()).await {
                Ok(tunnel) => {
                    usage.record_request();
                    failover.succeeded(link, &target);
                    return Ok((tunnel, link.id));
                }
                Err(fault) => failover.failed(link, fault, true),
            }
        }
        Err(failover.into_error())
    }

    /// Fails if the payer may use none of the origin's links now.
    pub fn check_payer(&self, options: &FetchOptions) -> Result<(), EgressError> {
        let links = options.origin.links.iter();
        let refusals = links.map(|link| self.router.links[link.0].refusal(&options.payer));
        let refusal = refusals.reduce(Option::and).flatten();
        refusal.map_or(Ok(()), |refusal| Err(EgressError::Refused(refusal)))
    }

    /// The origin's links, in the order that a fetch of `uri` would try them now.
    pub fn candidates(&self, origin: &OriginConfig, uri: &Uri) -> Vec<UplinkCandidate> {
        let anyone = IpAddr::from([0; 4]);
        let target = ConnectTarget::of(origin, uri, anyone, ConnectPurpose::Download).ok();
        self.router.candidates(
            &origin.links,
            target.as_ref().map(|target| &target.endpoint),
        )
    }

    /// The current state of every link, in config order.
    pub fn links(&self) -> Vec<UplinkCandidate> {
        let ids = (0..self.router.links.len()).map(LinkId);
        ids.map(|id| self.router.overview(id)).collect()
    }

    /// What fetching one of the origin's objects again is expected to cost.
    pub fn miss_price(&self, origin: &OriginConfig) -> MissPrice {
        self.router.miss_price(origin)
    }

    /// [`Self::miss_price`] for each origin, in much less time if there are many links.
    pub fn miss_prices(&self, origins: &[Arc<OriginConfig>]) -> Vec<MissPrice> {
        self.router.miss_prices(origins)
    }

    pub fn down_links(&self) -> impl Iterator<Item = LinkId> {
        self.router.down_links()
    }
}
