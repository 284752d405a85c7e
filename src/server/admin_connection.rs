//! Serves one connection to the admin port.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use http::header::{CACHE_CONTROL, CONNECTION, CONTENT_TYPE};
use http::{HeaderValue, Method, Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpStream;

use super::state::{ConnectionGuard, ServerState};
use crate::admin;

pub async fn serve(
    stream: TcpStream,
    peer: SocketAddr,
    _guard: ConnectionGuard,
    shared: Arc<ServerState>,
) {
    let service = service_fn(|request| {
        respond(request, peer, &shared).map(|mut response| {
            if shared.replaced.is_cancelled() {
                let close = HeaderValue::from_static("close");
                response.headers_mut().insert(CONNECTION, close);
            }
            Ok::<_, Infallible>(response)
        })
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .half_close(true)
        .serve_connection(TokioIo::new(stream), service);
    let mut connection = pin!(connection);
    let closing = async {
        shared.admin_closing.cancelled().await;
        if shared.replaced.is_cancelled() {
            tokio::time::sleep(UPGRADE_GRACE).await;
        }
    };
    tokio::select! {
        _ = connection.as_mut() => return,
        () = closing => {}
    }
    connection.as_mut().graceful_shutdown();
    let _ = connection.await;
}

async fn respond(
    request: Request<Incoming>,
    peer: SocketAddr,
    shared: &ServerState,
) -> Response<Full<Bytes>> {
    // A load balancer's probe has no token and may send any Host.
    if request.uri().path() == "/readyz" && matches!(*request.method(), Method::GET | Method::HEAD)
    {
        return readiness(shared.is_ready());
    }
    let context = admin::AdminContext {
        proxy: shared.proxy.load_full(),
        connections: shared.connections(),
        operator: peer.ip().to_canonical(),
    };
    admin::handle(context, request).await
}

fn readiness(is_ready: bool) -> Response<Full<Bytes>> {
    let (status, text) = match is_ready {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "draining\n"),
    };
    let response = Response::builder()
        .status(status)
        .header(CONTENT_TYPE, "text/plain; charset=utf-8")
        .header(CACHE_CONTROL, "no-store");
    response.body(text.into()).expect("the headers are valid")
}

/// After an upgrade, how long a request that may be on its way is waited for.
const UPGRADE_GRACE: Duration = Duration::from_secs(1);
