//! The small HTTP server that the resolver and the publisher use.

use std::convert::Infallible;
use std::fmt::Display;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use http::{Request, Response, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;

pub type ServerBody = UnsyncBoxBody<Bytes, io::Error>;

/// Answers every request with `respond`, which is also told the client's address.
pub async fn serve<F, A>(listener: TcpListener, respond: F) -> Infallible
where
    F: Fn(Request<Incoming>, SocketAddr) -> A + Clone + Send + 'static,
    A: Future<Output = Response<ServerBody>> + Send + 'static,
{
    accept(listener, move |stream, client| {
        let respond = respond.clone();
        let service = service_fn(move |request| {
            let response = respond(request, client);
            async { Ok::<_, Infallible>(response.await) }
        });
        http1::Builder::new()
            .timer(TokioTimer::new())
            .header_read_timeout(REQUEST_TIMEOUT)
            .serve_connection(TokioIo::new(stream), service)
    })
    .await
}

/// Gives each connection a task, and stops accepting while there are too many.
pub async fn accept<A>(
    listener: TcpListener,
    handle: impl Fn(TcpStream, SocketAddr) -> A,
) -> Infallible
where
    A: Future + Send + 'static,
{
    let permits = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    loop {
        let permit = permits.clone().acquire_owned().await;
        match listener.accept().await {
            Ok((stream, client)) => {
                set_socket_options(&stream);
                let connection = handle(stream, client);
                tokio::spawn(async {
                    connection.await;
                    drop(permit);
                });
            }
            Err(error) => {
                // Most likely out of file descriptors, so an immediate retry would fail too.
                tracing::warn!("cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}

/// The connection works without either option, so errors are ignored.
fn set_socket_options(stream: &TcpStream) {
    let _ = stream.set_nodelay(true);
    // Frees the connection permit of a client that has stopped reading.
    let _ = socket2::SockRef::from(stream).set_tcp_user_timeout(Some(Duration::from_mins(5)));
}

pub fn full(bytes: impl Into<Bytes>) -> ServerBody {
    let body = Full::new(bytes.into());
    body.map_err(|never| match never {}).boxed_unsync()
}

/// A line of plain text, not to be cached.
pub fn text(status: StatusCode, message: impl Display) -> Response<ServerBody> {
    Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "text/plain; charset=utf-8")
        .header(X_CONTENT_TYPE_OPTIONS, "nosniff")
        .header(CACHE_CONTROL, "no-store")
        .body(full(format!("{message}\n")))
        .expect("the headers are constants")
}

pub fn allow_only(methods: &'static str) -> Response<ServerBody> {
    let message = format_args!("only {methods} are allowed here");
    let mut response = text(StatusCode::METHOD_NOT_ALLOWED, message);
    let allowed = HeaderValue::from_static(methods);
    response.headers_mut().insert(ALLOW, allowed);
    response
}

/// How long a client may take to send a request.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_CONNECTIONS: usize = 10_000;
