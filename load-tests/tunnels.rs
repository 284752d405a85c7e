//! Drives a server through `CONNECT` tunnels. oha opens those only for https, whose cost in the
//! client and the origin would hide the server's.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::ensure;
use bytes::Bytes;
use farthing::demo::Object;
use futures_util::future::try_join_all;
use http::header::HOST;
use http::{Request, StatusCode};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1::{SendRequest, handshake};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use crate::oha::Report;
use crate::server::Server;

type Sender = SendRequest<Empty<Bytes>>;

/// Requests `object` repeatedly in each tunnel. Fails unless every response is a 200.
pub async fn drive(
    server: &Server,
    object: &Object,
    tunnels: u32,
    seconds: u32,
) -> anyhow::Result<Report> {
    let origins: Vec<_> = server.origins.iter().collect();
    let origin = origins[object.origin].address;
    let tunnels = try_join_all((0..tunnels).map(|_| open(server.address, origin))).await?;
    let start = Instant::now();
    let end = start + Duration::from_secs(seconds.into());
    let runs = tunnels
        .into_iter()
        .map(|tunnel| repeat(tunnel, object, end));
    let mut latencies = try_join_all(runs).await?.concat();
    latencies.sort();
    let percentile = |rank: usize| latencies[latencies.len() * rank / 100].as_secs_f64();
    Ok(Report {
        requests: latencies.len() as u64,
        requests_per_second: latencies.len() as f64 / start.elapsed().as_secs_f64(),
        p50_seconds: percentile(50),
        p99_seconds: percentile(99),
    })
}

async fn open(server: SocketAddr, origin: SocketAddr) -> anyhow::Result<Sender> {
    let stream = TcpStream::connect(server).await?;
    stream.set_nodelay(true)?;
    let (mut sender, connection): (Sender, _) = handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    let request = Request::connect(origin.to_string()).header(HOST, origin.to_string());
    let response = sender.send_request(request.body(Empty::new())?).await?;
    ensure!(response.status() == StatusCode::OK, "{response:?}");
    let (sender, connection) = handshake(hyper::upgrade::on(response).await?).await?;
    tokio::spawn(connection);
    Ok(sender)
}

/// Returns how long each request took.
async fn repeat(
    mut tunnel: Sender,
    object: &Object,
    end: Instant,
) -> anyhow::Result<Vec<Duration>> {
    let (host, path) = (object.host(), object.path());
    let mut latencies = Vec::new();
    while let start = Instant::now()
        && start < end
    {
        tunnel.ready().await?;
        let request = Request::get(&path).header(HOST, &host).body(Empty::new())?;
        let mut response = tunnel.send_request(request).await?;
        ensure!(response.status() == StatusCode::OK, "{response:?}");
        while response.frame().await.transpose()?.is_some() {}
        latencies.push(start.elapsed());
    }
    Ok(latencies)
}
