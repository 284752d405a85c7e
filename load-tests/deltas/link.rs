//! A TCP relay that counts the bytes that it carries, and can delay them as a long link would.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::BytesMut;
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

pub struct SimulatedLink {
    pub address: SocketAddr,
    carried: Arc<AtomicU64>,
}

#[derive(Clone, Copy)]
pub struct LinkShape {
    pub round_trip: Duration,
    pub bits_per_second: f64,
}

impl LinkShape {
    pub const LOOPBACK: Self = Self {
        round_trip: Duration::ZERO,
        bits_per_second: f64::INFINITY,
    };
}

impl SimulatedLink {
    pub async fn start(far: SocketAddr, shape: LinkShape) -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let link = Self {
            address: listener.local_addr()?,
            carried: Arc::default(),
        };
        let carried = link.carried.clone();
        tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(relay(near, far, shape, carried.clone()));
            }
        });
        Ok(link)
    }

    /// Both ways, with TLS but without TCP's own headers.
    pub fn bytes_carried(&self) -> u64 {
        self.carried.load(Relaxed)
    }
}

async fn relay(
    near: TcpStream,
    far: SocketAddr,
    shape: LinkShape,
    carried: Arc<AtomicU64>,
) -> io::Result<()> {
    let far = TcpStream::connect(far).await?;
    near.set_nodelay(true).and(far.set_nodelay(true))?;
    let ((from_near, to_near), (from_far, to_far)) = (near.into_split(), far.into_split());
    let up = carry(from_near, to_far, shape, &carried);
    tokio::try_join!(up, carry(from_far, to_near, shape, &carried)).map(drop)
}

async fn carry(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    shape: LinkShape,
    carried: &AtomicU64,
) -> io::Result<()> {
    let (sent, mut in_flight) = mpsc::channel(MAX_IN_FLIGHT);
    let send = async move {
        let mut busy_until = Instant::now();
        while let mut chunk = BytesMut::with_capacity(CHUNK_LEN)
            && let length @ 1.. = from.read_buf(&mut chunk).await?
        {
            carried.fetch_add(length as u64, Relaxed);
            let sending = Duration::from_secs_f64(length as f64 * 8.0 / shape.bits_per_second);
            busy_until = busy_until.max(Instant::now()) + sending;
            let _ = sent.send((busy_until + shape.round_trip / 2, chunk)).await;
            if busy_until > Instant::now() + QUEUE_TIME {
                sleep_until(busy_until - QUEUE_TIME).await;
            }
        }
        Ok(())
    };
    let deliver = async move {
        while let Some((arrival, chunk)) = in_flight.recv().await {
            if arrival > Instant::now() {
                sleep_until(arrival).await;
            }
            to.write_all(&chunk).await?;
        }
        io::Result::Ok(())
    };
    tokio::try_join!(send, deliver).map(drop)
}

const CHUNK_LEN: usize = 64 * 1024;
const MAX_IN_FLIGHT: usize = 512;
/// How much the sender may queue ahead of the link, as a router's buffer allows.
const QUEUE_TIME: Duration = Duration::from_millis(50);
