//! An origin on loopback that serves the files that it is given.

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::Arc;

use bytes::Bytes;
use foldhash::HashMap;
use http::{Request, Response, StatusCode};
use http_body_util::Full;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use tokio::net::TcpListener;
use tokio_util::task::AbortOnDropHandle;

pub struct FileOrigin {
    pub address: SocketAddr,
    files: Arc<Files>,
    _listener: AbortOnDropHandle<()>,
}

type Files = Mutex<HashMap<String, Response<Full<Bytes>>>>;

impl FileOrigin {
    pub async fn start() -> std::io::Result<Self> {
        let (listener, files) = (TcpListener::bind("127.0.0.1:0").await?, Arc::default());
        Ok(Self {
            address: listener.local_addr()?,
            _listener: AbortOnDropHandle::new(tokio::spawn(serve(listener, Arc::clone(&files)))),
            files,
        })
    }

    /// Adds or replaces a file.
    pub fn put(&self, path: &str, headers: &[(&str, &str)], body: Bytes) -> http::Result<()> {
        let head = (headers.iter()).fold(Response::builder(), |head, &(name, value)| {
            head.header(name, value)
        });
        let response = head.body(body.into())?;
        self.files.lock().insert(path.into(), response);
        Ok(())
    }
}

async fn serve(listener: TcpListener, files: Arc<Files>) {
    while let Ok((stream, _)) = listener.accept().await {
        let files = files.clone();
        let service = service_fn(move |request: Request<Incoming>| {
            let file = files.lock().get(request.uri().path()).cloned();
            std::future::ready(Ok::<_, Infallible>(file.unwrap_or_else(not_found)))
        });
        tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

fn not_found() -> Response<Full<Bytes>> {
    let mut response = Response::default();
    *response.status_mut() = StatusCode::NOT_FOUND;
    response
}
