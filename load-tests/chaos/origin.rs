//! An origin with verifiable bodies, which may stall, reset, or send the wrong length.
//!
//! `/ID/SIZE` is a file. Its id decides whether it is fresh for a day, fresh for a second, or
//! `no-store`. A `POST` is neither read nor answered.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};
use tokio::task::JoinSet;
use tokio_util::task::AbortOnDropHandle;

pub struct FaultyOrigin {
    pub address: SocketAddr,
    pub counts: Arc<OriginCounters>,
    _server: AbortOnDropHandle<()>,
}

#[derive(Default)]
pub struct OriginCounters {
    pub requests: AtomicU64,
    pub faults: AtomicU64,
    /// Bytes that the kernel has accepted for sending.
    pub bytes_sent: AtomicU64,
}

#[derive(Clone, Copy)]
pub struct TestFile {
    pub id: u64,
    pub size: u64,
}

impl TestFile {
    /// The first bytes of `range`: as many as are available in one contiguous slice.
    pub fn bytes(self, range: Range<u64>) -> &'static [u8] {
        static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
            // A prime, so that no slice or piece repeats another.
            let mut noise = vec![0; 1_000_003];
            SmallRng::seed_from_u64(1).fill_bytes(&mut noise);
            noise
        });
        let start = ((self.id * 7_919 + range.start) % NOISE.len() as u64) as usize;
        let length = (range.end - range.start).min(64 << 10) as usize;
        &NOISE[start..NOISE.len().min(start + length)]
    }
}

impl FaultyOrigin {
    /// `faults` is the fraction of responses that get an injected fault.
    pub fn start(faults: f64) -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        // Keep this buffer small: bytes left in it when the proxy disconnects are counted as sent,
        // but never crossed the link.
        socket.set_send_buffer_size(16 << 10)?;
        socket.bind((Ipv4Addr::LOCALHOST, 0).into())?;
        let (listener, counts) = (socket.listen(4_096)?, Arc::<OriginCounters>::default());
        let (address, shared) = (listener.local_addr()?, counts.clone());
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((stream, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(serve(BufReader::new(stream), shared.clone(), faults));
            }
        });
        Ok(Self {
            address,
            counts,
            _server: AbortOnDropHandle::new(server),
        })
    }
}

/// Serves requests, and returns when the connection should be closed.
async fn serve(
    mut stream: BufReader<TcpStream>,
    counts: Arc<OriginCounters>,
    faults: f64,
) -> Option<()> {
    stream.get_ref().set_nodelay(true).ok()?;
    loop {
        let mut request = String::new();
        while !request.ends_with("\r\n\r\n") {
            (stream.read_line(&mut request).await.ok()? > 0).then_some(())?;
        }
        counts.requests.fetch_add(1, Relaxed);
        if request.starts_with("POST ") {
            return std::future::pending().await;
        }
        let (file, head, mut range) = build_response(&request)?;
        let fault = rand::random_bool(faults).then(|| rand::random_range(0..4));
        counts.faults.fetch_add(fault.is_some().into(), Relaxed);
        match fault {
            Some(0..=2) => range.end = rand::random_range(range.start..=range.end),
            Some(_) => range.end += 100,
            None => {}
        }
        let mut unsent = head.as_bytes();
        while !unsent.is_empty() {
            let sent = stream.write(unsent).await.ok()?;
            counts.bytes_sent.fetch_add(sent as u64, Relaxed);
            unsent = &unsent[sent..];
            if unsent.is_empty() {
                unsent = file.bytes(range.clone());
                range.start += unsent.len() as u64;
            }
        }
        match fault {
            None => continue,
            Some(0) => tokio::time::sleep(Duration::from_secs(10)).await,
            Some(1) => stream.get_ref().set_zero_linger().ok()?,
            Some(_) => {}
        }
        return None;
    }
}

/// Returns the file, the response headers, and the byte range of the body.
fn build_response(request: &str) -> Option<(TestFile, String, Range<u64>)> {
    let mut numbers = request.split(['/', ' ']).skip(2).map(str::parse);
    let (id, size) = (numbers.next()?.ok()?, numbers.next()?.ok()?);
    let header = |name| request.lines().find_map(|line| line.strip_prefix(name));
    let span = header("range: bytes=").and_then(|span| span.split_once('-'));
    let (status, range, range_headers) = match span {
        _ if header("if-none-match: ").is_some() => (304, 0..0, String::new()),
        None => (200, 0..size, format!("content-length: {size}\r\n")),
        Some((first, last)) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            let length = last + 1 - first;
            let range_headers = format!(
                "content-range: bytes {first}-{last}/{size}\r\ncontent-length: {length}\r\n"
            );
            (206, first..last + 1, range_headers)
        }
    };
    let lifetime = ["no-store", "max-age=1"].get(id as usize % 10);
    let head = format!(
        "HTTP/1.1 {status} -\r\netag: \"{id}\"\r\naccept-ranges: bytes\r\n\
         cache-control: {}\r\n{range_headers}\r\n",
        lifetime.unwrap_or(&"max-age=86400")
    );
    Some((TestFile { id, size }, head, range))
}
