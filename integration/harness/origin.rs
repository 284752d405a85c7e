//! A well-behaved origin on loopback that records what it is asked.
//!
//! It speaks HTTP/1.1 and HTTP/2, as the client chooses. For one that breaks the protocol, see
//! `RawOrigin`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use futures_util::FutureExt;
use http::{Request, Response};
use hyper::body::Incoming;
use tokio::sync::{Mutex, mpsc, watch};

use super::listener::{Listener, own_address};
use super::site::{Behaviour, Site, identity};
use super::{Answer, Body, Pending, Seen, content, soon};

pub struct Origin {
    address: SocketAddr,
    listener: Option<Listener>,
    site: Arc<Site>,
    pending: Mutex<mpsc::UnboundedReceiver<Pending>>,
    certificate: Option<String>,
}

impl Origin {
    /// Serves `content(size)` at `path` as `Answer::file` does, and 404 elsewhere.
    pub async fn serving(path: &'static str, size: usize) -> Self {
        Self::setup().serving(path, size).await
    }

    pub async fn answering(answer: impl Fn(&Seen) -> Answer + Send + Sync + 'static) -> Self {
        Self::setup().answering(answer).await
    }

    /// Leaves every request to the scenario, which takes it with `next`.
    pub async fn by_hand() -> Self {
        Self::answering(|_| Answer::by_hand()).await
    }

    pub fn setup() -> OriginSetup {
        OriginSetup {
            address: own_address(),
            protocols: None,
        }
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The host of its URLs, which no other origin shares.
    pub fn host(&self) -> String {
        match self.address {
            SocketAddr::V4(address) => address.ip().to_string(),
            SocketAddr::V6(address) => format!("[{}]", address.ip()),
        }
    }

    pub fn url(&self, path: &str) -> String {
        let scheme = self.certificate.as_ref().map_or("http", |_| "https");
        format!("{scheme}://{}{path}", self.address)
    }

    /// Its self-signed certificate, in PEM.
    pub fn certificate(&self) -> &str {
        self.certificate.as_ref().expect("an origin with TLS")
    }

    /// The next request that was left to the scenario.
    pub async fn next(&self) -> Pending {
        let mut pending = self.pending.lock().await;
        let next = soon("a request at the origin", pending.recv()).await;
        next.expect("the origin holds the sender")
    }

    pub fn requests(&self) -> Vec<Seen> {
        self.site.seen.borrow().clone()
    }

    pub fn requests_seen(&self) -> usize {
        self.site.seen.borrow().len()
    }

    #[track_caller]
    pub fn last_request(&self) -> Seen {
        self.requests().pop().expect("a request at the origin")
    }

    /// Bytes written to its sockets, heads and TLS included.
    pub fn bytes_sent(&self) -> u64 {
        self.site.traffic.sent.load(Relaxed)
    }

    pub fn bytes_received(&self) -> u64 {
        self.site.traffic.received.load(Relaxed)
    }

    pub fn connections_seen(&self) -> u64 {
        self.site.traffic.opened.load(Relaxed)
    }

    pub fn connections_open(&self) -> u64 {
        let closed = self.site.traffic.closed.load(Relaxed);
        self.connections_seen() - closed
    }

    /// Closes its port and cuts its connections.
    pub async fn stop(&mut self) {
        let listener = self.listener.take().expect("a running origin");
        listener.stop().await;
    }

    /// Listens again at the same address.
    pub async fn resume(&mut self) {
        self.listener = Some(self.site.clone().listen(self.address).await);
    }
}

pub struct OriginSetup {
    address: SocketAddr,
    protocols: Option<Vec<Vec<u8>>>,
}

impl OriginSetup {
    pub fn at(mut self, address: &str) -> Self {
        self.address = address.parse().expect("an address and a port");
        self
    }

    /// Speaks TLS, offering these ALPN names. The certificate is for its address and `localhost`.
    pub fn tls(mut self, protocols: &[&str]) -> Self {
        self.protocols = Some(
            protocols
                .iter()
                .map(|name| name.as_bytes().into())
                .collect(),
        );
        self
    }

    pub async fn serving(self, path: &'static str, size: usize) -> Origin {
        let content = content(size);
        self.answering(move |request| match request.target == path {
            true => Answer::file(request, &content),
            false => Answer::status(404),
        })
        .await
    }

    pub async fn answering(
        self,
        answer: impl Fn(&Seen) -> Answer + Send + Sync + 'static,
    ) -> Origin {
        self.start(Behaviour::Answer(Box::new(answer))).await
    }

    /// Hands over each request with its body unread, for uploads and upgrades.
    pub async fn handling<F>(
        self,
        handle: impl Fn(Request<Incoming>) -> F + Send + Sync + 'static,
    ) -> Origin
    where
        F: Future<Output = Response<Body>> + Send + 'static,
    {
        let handle = Box::new(move |request| handle(request).boxed());
        self.start(Behaviour::Handle(handle)).await
    }

    async fn start(self, behaviour: Behaviour) -> Origin {
        let identity = self.protocols.map(|names| identity(self.address, names));
        let (tls, certificate) = identity.unzip();
        let (by_hand, pending) = mpsc::unbounded_channel();
        let site = Arc::new(Site {
            behaviour,
            tls,
            by_hand,
            seen: watch::Sender::default(),
            traffic: Arc::default(),
        });
        let listener = site.clone().listen(self.address).await;
        Origin {
            address: listener.address,
            listener: Some(listener),
            site,
            pending: Mutex::new(pending),
            certificate,
        }
    }
}
