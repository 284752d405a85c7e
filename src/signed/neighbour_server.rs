//! Ad hoc mode's server: an edge serves its cached signed content to its neighbours.
//!
//! Invariant: the server listens on one interface, answers only for names, and only from the cache.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;

use http::header::CACHE_CONTROL;
use http::{HeaderValue, Method, Response, StatusCode, request};
use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;

use super::edge::Edge;
use super::neighbours::{AdHocError, AnnouncedContent, Neighbours, bind_to_interface};
use super::server::{self, ServerBody, full, text};
use super::wire::{Name, Resource};

#[derive(Clone)]
pub struct NeighbourServer {
    pub neighbours: Arc<Neighbours>,
    address: SocketAddr,
}

/// The cache from which an edge serves its neighbours.
pub trait LocalStore: Clone + Send + 'static {
    fn edge(&self) -> Arc<Edge>;

    /// The stored response to a request for a path under `name`, if it is completely cached.
    fn stored_response(
        &self,
        name: &Name,
        request: request::Parts,
        client: SocketAddr,
    ) -> Option<Response<ServerBody>>;
}

impl NeighbourServer {
    pub fn open(interface: &str) -> Result<(Self, TcpListener), AdHocError> {
        let neighbours = Neighbours::join(interface)?;
        let listener = bind(interface, (Ipv6Addr::UNSPECIFIED, 0).into())
            .or_else(|_| bind(interface, (Ipv4Addr::UNSPECIFIED, 0).into()))?;
        let address = listener.local_addr()?;
        Ok((
            Self {
                neighbours,
                address,
            },
            listener,
        ))
    }

    /// Announces to the neighbours that some of `name` is cached here.
    pub fn announce(&self, name: &Name) {
        if let Err(error) = self
            .neighbours
            .announce(name, AnnouncedContent::Copy, self.address)
        {
            tracing::warn!("cannot announce {name}: {error}");
        }
    }

    pub async fn serve(self, listener: TcpListener, store: impl LocalStore) -> Infallible {
        let serving = server::serve(listener, move |request, client| {
            let response = respond(&store, request.into_parts().0, client);
            std::future::ready(
                response.unwrap_or_else(|| text(StatusCode::GATEWAY_TIMEOUT, "not cached here")),
            )
        });
        tokio::join!(serving, self.neighbours.listen()).0
    }
}

fn respond(
    store: &impl LocalStore,
    mut request: request::Parts,
    client: SocketAddr,
) -> Option<Response<ServerBody>> {
    matches!(request.method, Method::GET | Method::HEAD).then_some(())?;
    let target = request.uri.path_and_query()?.as_str().strip_prefix('/')?;
    let (name, target) = target.split_at(target.find('/')?);
    let name: Name = name.parse().ok()?;
    request.uri = target.parse().ok()?;
    let url = Resource::new(name.clone(), &request.uri);
    if let Some(document) = store.edge().document(&url) {
        let mut response = Response::new(full(document.bytes));
        *response.headers_mut() = document.headers;
        return Some(response);
    }
    request.headers.insert(CACHE_CONTROL, EVEN_IF_STALE);
    store.stored_response(&name, request, client)
}

fn bind(interface: &str, address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(false)?;
    }
    bind_to_interface(&socket, interface)?;
    socket.set_nonblocking(true)?;
    socket.bind(&address.into())?;
    socket.listen(128)?;
    TcpListener::from_std(socket.into())
}

/// When the publisher is unreachable, a stale copy is served, until its signature expires.
const EVEN_IF_STALE: HeaderValue = HeaderValue::from_static("max-stale");
