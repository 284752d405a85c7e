//! Origins on loopback that keep their own count of the bill.
//!
//! `/NAME/SIZE` is an object of `SIZE` bytes that stays fresh for a year, unless `NAME` is
//! [`NO_STORE`]. The origins count body bytes, as the simulator does, independently of any proxy.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::{Request, Response, StatusCode, header};
use http_body::Frame;
use http_body_util::StreamBody;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

/// One origin for each price. Dropping it stops them.
pub struct Origins(Vec<Origin>);

impl Origins {
    pub async fn start(prices_per_gb: &[f64]) -> io::Result<Self> {
        let mut origins = Vec::new();
        for (index, &per_gb) in prices_per_gb.iter().enumerate() {
            let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
            let counts = Arc::new(OriginCounters::default());
            origins.push(Origin {
                host: host(index),
                address: listener.local_addr()?,
                per_gb,
                counts: counts.clone(),
                _server: AbortOnDropHandle::new(tokio::spawn(serve(listener, counts))),
            });
        }
        Ok(Self(origins))
    }

    pub fn iter(&self) -> impl Iterator<Item = &Origin> {
        self.0.iter()
    }

    pub fn requests(&self) -> u64 {
        self.iter().map(Origin::requests).sum()
    }

    pub fn bill(&self) -> f64 {
        self.iter().map(|origin| origin.cost(origin.bytes())).sum()
    }

    /// What it would cost to fetch each of `objects`, with no cache.
    pub fn cost_of<'a>(&self, objects: impl IntoIterator<Item = &'a Object>) -> f64 {
        let cost = |object: &Object| self.0[object.origin].cost(object.size);
        objects.into_iter().map(cost).sum()
    }

    /// Config tables that make a node a reverse proxy for these origins, each on its own link.
    pub fn routes(&self) -> String {
        let route = |origin: &Origin| {
            let (host, address, per_gb) = (&origin.host, origin.address, origin.per_gb);
            let link = host.trim_end_matches(".example");
            format!(
                "[[link]]\nname = '{link}'\nper_gb = {per_gb:?}\n\
                 [[origin]]\nhost = '{host}'\nlinks = ['{link}']\nupstream = 'http://{address}'\n"
            )
        };
        self.iter().map(route).collect()
    }
}

pub struct Origin {
    pub host: String,
    pub address: SocketAddr,
    pub per_gb: f64,
    counts: Arc<OriginCounters>,
    _server: AbortOnDropHandle<()>,
}

impl Origin {
    pub fn requests(&self) -> u64 {
        self.counts.requests.load(Relaxed)
    }

    pub fn bytes(&self) -> u64 {
        self.counts.bytes.load(Relaxed)
    }

    fn cost(&self, bytes: u64) -> f64 {
        self.per_gb * bytes as f64 / 1e9
    }
}

/// An object that the origins serve.
#[derive(Clone, Debug)]
pub struct Object {
    /// The index of its origin's price.
    pub origin: usize,
    pub name: String,
    pub size: u64,
}

impl Object {
    pub fn host(&self) -> String {
        host(self.origin)
    }

    pub fn path(&self) -> String {
        format!("/{}/{}", self.name, self.size)
    }
}

fn host(origin: usize) -> String {
    format!("origin-{origin}.example")
}

#[derive(Default)]
struct OriginCounters {
    requests: AtomicU64,
    bytes: AtomicU64,
}

async fn serve(listener: TcpListener, counts: Arc<OriginCounters>) {
    let mut connections = JoinSet::new();
    while let Ok((stream, _)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        // A failure only makes the origin slower. The counts stay the same.
        let _ = stream.set_nodelay(true);
        let counts = counts.clone();
        let service = service_fn(move |request| std::future::ready(respond(&request, &counts)));
        connections.spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
    }
}

fn respond(
    request: &Request<Incoming>,
    counts: &Arc<OriginCounters>,
) -> http::Result<Response<StreamBody<impl Stream<Item = Chunk> + use<>>>> {
    counts.requests.fetch_add(1, Relaxed);
    let last_segment = request.uri().path().rsplit('/').next();
    let Some(size) = last_segment.and_then(|size| size.parse().ok()) else {
        let not_found = Response::builder().status(StatusCode::NOT_FOUND);
        return not_found.body(body(0, counts.clone()));
    };
    let lifetime = match request.uri().path().split('/').nth(1) {
        Some(NO_STORE) => NO_STORE,
        _ => "max-age=31536000",
    };
    let mut response = Response::builder()
        .header(header::CACHE_CONTROL, lifetime)
        .header(header::ETAG, "\"1\"")
        .header(header::ACCEPT_RANGES, "bytes");
    let mut length = size;
    if let Some(range) = requested_range(request, size) {
        let span = format!("bytes {}-{}/{size}", range.start, range.end - 1);
        response = response
            .status(StatusCode::PARTIAL_CONTENT)
            .header(header::CONTENT_RANGE, span);
        length = range.end - range.start;
    }
    response
        .header(header::CONTENT_LENGTH, length)
        .body(body(length, counts.clone()))
}

/// Parses the single range that a cache requests to fill a gap. Other forms get the whole object.
fn requested_range(request: &Request<Incoming>, size: u64) -> Option<Range<u64>> {
    let field = request.headers().get(header::RANGE)?.to_str().ok()?;
    let (first, last) = field.strip_prefix("bytes=")?.split_once('-')?;
    let last = last.parse().unwrap_or(u64::MAX);
    let range = first.parse().ok()?..size.min(last.saturating_add(1));
    (!range.is_empty()).then_some(range)
}

type Chunk = Result<Frame<Bytes>, Infallible>;

/// `length` bytes, counted as they are sent.
fn body(length: u64, counts: Arc<OriginCounters>) -> StreamBody<impl Stream<Item = Chunk>> {
    static ZEROS: [u8; 1 << 16] = [0; _];
    let chunks = (0..length).step_by(ZEROS.len()).map(move |start| {
        let count = (length - start).min(ZEROS.len() as u64);
        counts.bytes.fetch_add(count, Relaxed);
        Ok(Frame::data(Bytes::from_static(&ZEROS[..count as usize])))
    });
    StreamBody::new(stream::iter(chunks))
}

/// The name of an object that no cache may store.
pub const NO_STORE: &str = "no-store";
