//! Keeps a name registered at the publisher's current address.

use std::convert::Infallible;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use http::header::CONTENT_TYPE;
use http::{HeaderValue, Method};
use jiff::{SignedDuration, Timestamp};
use tokio::net::{UdpSocket, lookup_host};
use tokio::time::{sleep, timeout};

use super::PublishError;
use crate::signed::client::{NameClient, NameRequest, ServerTrust};
use crate::signed::edge::read_up_to;
use crate::signed::wire::{Location, NameRecord, RecordTarget, Signer};

/// Sends a record to a resolver.
pub async fn register(
    client: &NameClient,
    resolver: &Location,
    record: &NameRecord,
) -> Result<(), PublishError> {
    let call = NameRequest::new(Method::PUT, &NameRecord::path(record.subject()))
        .header(CONTENT_TYPE, HeaderValue::from_static("application/json"))
        .body(record.to_json());
    let resolver = ServerTrust::Operator.server_at(resolver.clone());
    let sent = timeout(REGISTER_TIMEOUT, client.send(&resolver, call)).await;
    let response = sent.map_err(|_| "the resolver does not respond")??.response;
    let status = response.status();
    let text = read_up_to(response.into_body(), 1024).await?;
    if status.is_success() {
        return Ok(());
    }
    let text = String::from_utf8_lossy(&text);
    let why: String = text
        .chars()
        .take_while(|c| !c.is_control())
        .take(200)
        .collect();
    Err(format!("the resolver answered {status}: {why}").into())
}

/// The locations that a publisher advertises: the configured ones, or else its own address.
pub struct AdvertisedAddress {
    locations: ArcSwap<Vec<Location>>,
    /// The port, if the publisher listens on a wildcard address and must detect its reachable one.
    wildcard_port: Option<u16>,
}

impl AdvertisedAddress {
    pub fn new(given: Vec<Location>, listening: SocketAddr) -> Self {
        let is_wildcard = given.is_empty() && listening.ip().is_unspecified();
        let locations = match () {
            () if is_wildcard => vec![Location::new(
                (Ipv4Addr::LOCALHOST, listening.port()).into(),
            )],
            () if given.is_empty() => vec![Location::new(listening)],
            () => given,
        };
        Self {
            locations: ArcSwap::from_pointee(locations),
            wildcard_port: is_wildcard.then_some(listening.port()),
        }
    }

    pub fn locations(&self) -> Arc<Vec<Location>> {
        self.locations.load_full()
    }

    /// Advertises the local address of the route to the first reachable resolver.
    async fn update(&self, resolvers: &[Location]) {
        let Some(port) = self.wildcard_port else {
            return;
        };
        for resolver in resolvers {
            if let Some(ip) = address_towards(resolver).await {
                return self
                    .locations
                    .store(Arc::new(vec![Location::new((ip, port).into())]));
            }
        }
    }
}

/// Connecting a UDP socket consults the routing table, and sends nothing.
async fn address_towards(resolver: &Location) -> Option<IpAddr> {
    let peers = lookup_host((resolver.host(), resolver.port())).await.ok()?;
    let peer = peers.min_by_key(SocketAddr::is_ipv6)?;
    let any: IpAddr = match peer {
        SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    };
    let socket = UdpSocket::bind((any, 0)).await.ok()?;
    socket.connect(peer).await.ok()?;
    Some(socket.local_addr().ok()?.ip())
}

pub struct Registrar {
    client: NameClient,
    signer: Arc<Signer>,
    advertised: Arc<AdvertisedAddress>,
    resolvers: Vec<Location>,
    /// The last attempt for each of `resolvers`.
    attempts: Vec<Option<RegistrationAttempt>>,
}

struct RegistrationAttempt {
    locations: Arc<Vec<Location>>,
    at: Instant,
    failure: Option<String>,
}

impl Registrar {
    pub fn new(
        client: NameClient,
        signer: Arc<Signer>,
        advertised: Arc<AdvertisedAddress>,
        resolvers: Vec<Location>,
    ) -> Self {
        let attempts = resolvers.iter().map(|_| None).collect();
        Self {
            client,
            signer,
            advertised,
            resolvers,
            attempts,
        }
    }

    pub async fn run(mut self) -> Infallible {
        loop {
            sleep(CHECK_INTERVAL).await;
            self.renew_all().await;
        }
    }

    /// Registers again wherever the address has changed, the last attempt failed or renewal is due.
    pub async fn renew_all(&mut self) {
        self.advertised.update(&self.resolvers).await;
        let last_attempts = std::mem::take(&mut self.attempts);
        let attempts = self.resolvers.iter().zip(last_attempts);
        self.attempts = join_all(attempts.map(|(resolver, last)| self.renew(resolver, last))).await;
    }

    async fn renew(
        &self,
        resolver: &Location,
        last: Option<RegistrationAttempt>,
    ) -> Option<RegistrationAttempt> {
        let locations = self.advertised.locations();
        let last = last.filter(|last| last.locations == locations);
        if last
            .as_ref()
            .is_some_and(|last| last.failure.is_none() && last.at.elapsed() < RENEWAL_INTERVAL)
        {
            return last;
        }
        let failure = self
            .send(resolver, &locations)
            .await
            .err()
            .map(|e| e.to_string());
        if last.is_none_or(|last| last.failure != failure) {
            match &failure {
                None => tracing::info!("registered {} with {resolver}", locations[0]),
                Some(why) => {
                    tracing::warn!("cannot register with {resolver}, and will keep trying: {why}")
                }
            }
        }
        let at = Instant::now();
        Some(RegistrationAttempt {
            locations,
            at,
            failure,
        })
    }

    async fn send(&self, resolver: &Location, locations: &[Location]) -> Result<(), PublishError> {
        let now = Timestamp::now();
        self.signer.check(now)?;
        let pointer = RecordTarget::Locations(locations.to_vec());
        let record = NameRecord::new(&self.signer, &pointer, now, now + RECORD_LIFETIME)?;
        register(&self.client, resolver, &record).await
    }
}

const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const REGISTER_TIMEOUT: Duration = Duration::from_secs(5);
const RENEWAL_INTERVAL: Duration = Duration::from_mins(5);
/// Long, so that edges can keep using their cached record during a resolver outage.
const RECORD_LIFETIME: SignedDuration = SignedDuration::from_hours(24);
