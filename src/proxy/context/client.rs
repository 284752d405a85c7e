//! One client connection, as its requests and its socket both see it.

use std::any::Any;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use http::Version;

use super::connection_team::ConnectionTeam;
use super::informational::InformationalQueue;
use super::mirror_releases::SentReleases;
use super::sendfile::SendfileQueue;
use super::shared::Proxy;
use crate::http_cache::RequestUrl;

pub struct Client {
    pub connection: Connection,
    pub informational: InformationalQueue,
    pub sent_releases: SentReleases,
    /// Set if the socket is plain TCP.
    pub sendfile: Option<SendfileQueue>,
    team: OnceLock<ConnectionTeam>,
    open_requests: AtomicU32,
    requests: AtomicU64,
    /// What `requests` was when bytes last arrived between requests.
    requests_at_input: AtomicU64,
    declared_length: AtomicBool,
    aborted: AtomicBool,
    /// Released once the connection and all that it began, such as a tunnel, have ended.
    _permit: Box<dyn Any + Send + Sync>,
}

pub struct Connection {
    pub client_ip: IpAddr,
    pub local: SocketAddr,
    /// Whether it came by TLS.
    pub secure: bool,
    /// If it is the inside of an intercepted tunnel: where that was to go.
    pub tunnel_to: Option<RequestUrl>,
    /// The user who opened that tunnel.
    pub tunnel_user: Option<Arc<str>>,
}

impl Connection {
    pub fn new(peer: IpAddr, local: SocketAddr, secure: bool) -> Self {
        Self {
            client_ip: peer.to_canonical(),
            local,
            secure,
            tunnel_to: None,
            tunnel_user: None,
        }
    }
}

impl Client {
    pub fn new(connection: Connection, lease: impl Any + Send + Sync) -> Self {
        Self {
            connection,
            informational: InformationalQueue::default(),
            sent_releases: SentReleases::default(),
            sendfile: None,
            team: OnceLock::new(),
            open_requests: AtomicU32::new(0),
            requests: AtomicU64::new(0),
            requests_at_input: AtomicU64::new(0),
            declared_length: AtomicBool::new(false),
            aborted: AtomicBool::new(false),
            _permit: Box::new(lease),
        }
    }

    /// HTTP/2 would cut a placeholder into frames, and interleave those of several responses.
    pub fn sendfile_queue(&self, version: Version) -> Option<&SendfileQueue> {
        self.sendfile
            .as_ref()
            .filter(|_| version <= Version::HTTP_11)
    }

    /// The team of its address. `None` if the config has been reloaded since its first request.
    pub(super) fn team(&self, proxy: &Arc<Proxy>) -> Option<&ConnectionTeam> {
        let find = || ConnectionTeam::find(proxy, self.connection.client_ip);
        Some(self.team.get_or_init(find)).filter(|team| team.is_current(proxy))
    }

    pub fn open_request(&self) {
        self.open_requests.fetch_add(1, Relaxed);
        self.requests.fetch_add(1, Relaxed);
    }

    pub fn close_request(&self) {
        self.open_requests.fetch_sub(1, Relaxed);
    }

    pub fn is_between_requests(&self) -> bool {
        self.open_requests.load(Relaxed) == 0
    }

    /// How many requests it has begun.
    pub fn requests(&self) -> u64 {
        self.requests.load(Relaxed)
    }

    /// Notes that bytes have arrived between requests.
    pub fn record_input(&self) {
        self.requests_at_input.store(self.requests(), Relaxed);
    }

    /// Whether it has yet to send its first request, or has sent only part of a request's headers.
    pub fn is_request_due(&self) -> bool {
        self.requests_at_input.load(Relaxed) == self.requests()
    }

    /// Notes that the request being read has a `Content-Length`.
    pub fn declare_length(&self) {
        self.declared_length.store(true, Relaxed);
    }

    pub fn take_declared_length(&self) -> bool {
        self.declared_length.swap(false, Relaxed)
    }

    /// Notes that a body delimited by closing the connection has been aborted.
    pub fn abort(&self) {
        self.aborted.store(true, Relaxed);
    }

    pub fn is_aborted(&self) -> bool {
        self.aborted.load(Relaxed)
    }
}
