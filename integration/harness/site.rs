//! The serving side of an `Origin`: records each request, then has it answered.

use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response, Version};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use rustls::pki_types::PrivatePkcs8KeyDer;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::sync::{mpsc, oneshot, watch};
use tokio_rustls::TlsAcceptor;

use super::listener::{Counted, Listener, Traffic};
use super::{Answer, Body, Feed, Fields};

/// A request as the origin saw it.
#[derive(Clone, Debug)]
pub struct Seen {
    /// How many requests came before it.
    pub index: usize,
    pub method: String,
    /// The path and query.
    pub target: String,
    /// `Host`, or HTTP/2's `:authority`.
    pub host: String,
    pub version: Version,
    pub headers: HeaderMap,
    pub body: Bytes,
    pub peer: SocketAddr,
}

impl Fields for Seen {
    fn headers(&self) -> &HeaderMap {
        &self.headers
    }
}

/// A request that waits for the scenario to answer it. Dropping it cuts the connection.
pub struct Pending {
    pub request: Seen,
    response: oneshot::Sender<Response<Body>>,
}

impl Pending {
    pub fn answer(self, answer: Answer) {
        // The scenario may have meant the proxy to leave first.
        let _ = self.response.send(answer.into_response());
    }

    /// Sends the answer's head, and leaves the body to the scenario.
    pub fn stream(self, head: Answer) -> Feed {
        let (feed, body) = Feed::new();
        let _ = self.response.send(head.into_response().map(|_| body));
        feed
    }
}

/// What an origin's connections share.
pub(super) struct Site {
    pub behaviour: Behaviour,
    pub tls: Option<TlsAcceptor>,
    pub by_hand: mpsc::UnboundedSender<Pending>,
    pub seen: watch::Sender<Vec<Seen>>,
    pub traffic: Arc<Traffic>,
}

pub(super) enum Behaviour {
    Answer(Box<dyn Fn(&Seen) -> Answer + Send + Sync>),
    Handle(Box<dyn Fn(Request<Incoming>) -> BoxFuture<'static, Response<Body>> + Send + Sync>),
}

impl Site {
    pub async fn listen(self: Arc<Self>, address: SocketAddr) -> Listener {
        Listener::start(address, move |stream, peer| {
            let site = self.clone();
            let stream = Counted::new(stream, site.traffic.clone());
            async move {
                let Some(tls) = site.tls.clone() else {
                    return site.serve(stream, peer).await;
                };
                if let Ok(stream) = tls.accept(stream).await {
                    site.serve(stream, peer).await;
                }
            }
        })
        .await
    }

    async fn serve(
        self: Arc<Self>,
        stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
        peer: SocketAddr,
    ) {
        let service = service_fn(move |request| self.clone().respond(request, peer));
        // Scenarios break connections on purpose.
        let _ = auto::Builder::new(TokioExecutor::new())
            .serve_connection_with_upgrades(TokioIo::new(stream), service)
            .await;
    }

    async fn respond(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: SocketAddr,
    ) -> anyhow::Result<Response<Body>> {
        let answer = match &self.behaviour {
            Behaviour::Answer(answer) => answer,
            Behaviour::Handle(handle) => {
                self.record(&request, Bytes::new(), peer);
                return Ok(handle(request).await);
            }
        };
        let (head, body) = request.into_parts();
        let body = body.collect().await?.to_bytes();
        let request = self.record(&Request::from_parts(head, ()), body, peer);
        let answer = answer(&request);
        if !answer.by_hand {
            return Ok(answer.into_response());
        }
        let (response, answered) = oneshot::channel();
        let _ = self.by_hand.send(Pending { request, response });
        Ok(answered.await?)
    }

    fn record<B>(&self, request: &Request<B>, body: Bytes, peer: SocketAddr) -> Seen {
        let uri = request.uri();
        let host = request.headers().get("host");
        let host = host.and_then(|host| host.to_str().ok());
        let host = host.or(uri.authority().map(|authority| authority.as_str()));
        let mut seen = Seen {
            index: 0,
            method: request.method().to_string(),
            target: uri.path_and_query().map_or("", |it| it.as_str()).into(),
            host: host.unwrap_or_default().into(),
            version: request.version(),
            headers: request.headers().clone(),
            body,
            peer,
        };
        self.seen.send_modify(|all| {
            seen.index = all.len();
            all.push(seen.clone());
        });
        seen
    }
}

/// A TLS server with a new self-signed certificate, and that certificate in PEM.
pub(super) fn identity(address: SocketAddr, protocols: Vec<Vec<u8>>) -> (TlsAcceptor, String) {
    let names = [address.ip().to_string(), "localhost".into()];
    let made = rcgen::generate_simple_self_signed(names).expect("valid names");
    let key = PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    #[expect(deprecated, reason = "ring has no post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = rustls::ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .expect("ring supports them")
        .with_no_client_auth()
        .with_single_cert(vec![made.cert.der().clone()], key.into())
        .expect("a key that fits its certificate");
    config.alpn_protocols = protocols;
    (Arc::new(config).into(), made.cert.pem())
}
