//! A client that fetches objects through a reverse proxy, one after another.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, ensure};
use bytes::Bytes;
use http::{Request, StatusCode, header};
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::TokioExecutor;

use super::Object;

pub struct Client {
    server: SocketAddr,
    connections: legacy::Client<HttpConnector, Empty<Bytes>>,
}

impl Client {
    pub fn new(server: SocketAddr) -> Self {
        Self::from_source(server, None)
    }

    pub fn from_source(server: SocketAddr, source: Option<IpAddr>) -> Self {
        let mut connector = HttpConnector::new();
        connector.set_local_address(source);
        connector.set_nodelay(true);
        Self {
            server,
            connections: legacy::Client::builder(TokioExecutor::new()).build(connector),
        }
    }

    /// Fails unless the whole object arrives, so that an error is never counted as a saving.
    pub async fn fetch(&self, object: &Object) -> anyhow::Result<()> {
        let (host, path) = (object.host(), object.path());
        let download = async {
            let mut body = self.get(&host, &path).await?;
            let mut received = 0;
            while let Some(frame) = body.frame().await {
                received += frame?.data_ref().map_or(0, Bytes::len) as u64;
            }
            ensure!(received == object.size, "{received} bytes arrived");
            Ok(())
        };
        let outcome = tokio::time::timeout(FETCH_TIMEOUT, download).await;
        outcome
            .unwrap_or_else(|elapsed| Err(elapsed.into()))
            .with_context(|| format!("cannot fetch http://{host}{path} from {}", self.server))
    }

    /// Returns the response body. Fails unless the status is 200.
    pub async fn get(&self, host: &str, path: &str) -> anyhow::Result<Incoming> {
        let request = Request::get(format!("http://{}{path}", self.server))
            .header(header::HOST, host)
            .body(Empty::new())?;
        let response = self.connections.request(request).await?;
        let status = response.status();
        ensure!(status == StatusCode::OK, "the answer was {status}");
        Ok(response.into_body())
    }
}

const FETCH_TIMEOUT: Duration = Duration::from_secs(60);
