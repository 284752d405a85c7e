//! One request on a connection of its own.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::{HeaderName, Request, Response, Uri, Version};
use hyper::body::Incoming;
use hyper::client::conn::{http1, http2};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinHandle;

use super::{Body, Download, Reply, body, soon};

/// A request that is sent when it is awaited, which yields the whole `Reply`.
#[must_use = "a call is sent when it is awaited"]
pub struct Call {
    server: SocketAddr,
    source: Option<IpAddr>,
    absolute_form: bool,
    request: Request<Body>,
}

impl Call {
    /// Asks the proxy at `server` for `url`.
    pub fn through(server: SocketAddr, method: &str, url: &str) -> Self {
        let request = Request::builder().method(method).uri(url);
        Self {
            server,
            source: None,
            absolute_form: true,
            request: request.body(body::whole(Bytes::new())).expect("a URL"),
        }
    }

    /// Asks `server` for a path of its own.
    pub fn direct(server: SocketAddr, method: &str, path: &str) -> Self {
        Self::through(server, method, &format!("http://{server}{path}")).reverse()
    }

    /// Sends `GET /path` with a `Host`, as to a reverse proxy.
    pub fn reverse(mut self) -> Self {
        self.absolute_form = false;
        self
    }

    /// Speaks HTTP/2, by prior knowledge.
    pub fn http2(mut self) -> Self {
        *self.request.version_mut() = Version::HTTP_2;
        self
    }

    /// Calls from another loopback address.
    pub fn from(mut self, source: &str) -> Self {
        self.source = Some(source.parse().expect("an IP address"));
        self
    }

    pub fn header(mut self, name: &str, value: impl Display) -> Self {
        let name = HeaderName::try_from(name).expect("a field name");
        let value = value.to_string().try_into().expect("a field value");
        self.request.headers_mut().append(name, value);
        self
    }

    pub fn body(self, bytes: impl Into<Bytes>) -> Self {
        self.streaming_body(body::whole(bytes.into()))
    }

    pub fn streaming_body(mut self, body: Body) -> Self {
        *self.request.body_mut() = body;
        self
    }

    /// Sends it now, so that the scenario can play the origin before it awaits the reply.
    pub fn spawn(self) -> impl Future<Output = Reply> {
        joined(tokio::spawn(self.into_future()))
    }

    /// Sends it now, and yields the response's head with the body still to read.
    pub fn download(self) -> impl Future<Output = Download> {
        joined(tokio::spawn(async {
            self.try_download().await.expect("a response")
        }))
    }

    /// Like awaiting it, where a refused or broken transfer may be the right outcome.
    pub async fn outcome(self) -> anyhow::Result<Reply> {
        Ok(self.try_download().await?.try_finish().await?)
    }

    async fn try_download(self) -> anyhow::Result<Download> {
        let what = format!("a response to {}", self.request.uri());
        soon(&what, self.send()).await.map(Download::new)
    }

    async fn send(mut self) -> anyhow::Result<Response<Incoming>> {
        let stream = TokioIo::new(connect(self.source, self.server).await?);
        if self.request.version() == Version::HTTP_2 {
            let (mut sender, connection) = http2::handshake(TokioExecutor::new(), stream).await?;
            tokio::spawn(connection);
            return Ok(sender.send_request(self.request).await?);
        }
        let url = self.request.uri().clone();
        if let Some(authority) = url.authority() {
            let host = self.request.headers_mut().entry("host");
            host.or_insert(authority.as_str().try_into()?);
        }
        if let (false, Some(path)) = (self.absolute_form, url.path_and_query()) {
            *self.request.uri_mut() = Uri::from(path.clone());
        }
        let (mut sender, connection) = http1::handshake(stream).await?;
        tokio::spawn(connection);
        Ok(sender.send_request(self.request).await?)
    }
}

impl IntoFuture for Call {
    type Output = Reply;
    type IntoFuture = BoxFuture<'static, Reply>;

    fn into_future(self) -> Self::IntoFuture {
        let url = self.request.uri().clone();
        let whole = move |outcome: anyhow::Result<Reply>| {
            outcome.unwrap_or_else(|error| panic!("fetching {url}: {error:#}"))
        };
        self.outcome().map(whole).boxed()
    }
}

async fn connect(source: Option<IpAddr>, server: SocketAddr) -> std::io::Result<TcpStream> {
    let socket = match server {
        SocketAddr::V4(_) => TcpSocket::new_v4()?,
        SocketAddr::V6(_) => TcpSocket::new_v6()?,
    };
    if let Some(source) = source {
        socket.bind((source, 0).into())?;
    }
    socket.set_nodelay(true)?;
    socket.connect(server).await
}

async fn joined<T>(task: JoinHandle<T>) -> T {
    task.await
        .unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
}
