//! A parent proxy that speaks HTTP and SOCKS5 on one port, and can be made to fail.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use super::Origin;
use super::listener::{Listener, own_address};

/// Whatever host it is asked for, it connects to one origin.
pub struct Parent {
    listener: Listener,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    mood: Mood,
    asked: Vec<String>,
    connections: usize,
}

/// What a parent does with new connections.
#[derive(Clone, Copy, Default)]
pub enum Mood {
    #[default]
    Working,
    HangingUp,
    /// Accepts, and never says a word.
    Silent,
}

impl Parent {
    pub async fn to(origin: &Origin) -> Self {
        let state = Arc::<Mutex<State>>::default();
        let (shared, origin) = (state.clone(), origin.address());
        let listener = Listener::start(own_address(), move |stream, _| {
            let state = shared.clone();
            // Scenarios break connections on purpose.
            async move { drop(serve(BufReader::new(stream), origin, &state).await) }
        });
        let listener = listener.await;
        Self { listener, state }
    }

    /// A link's `parent` key, where `start` is the URL up to the host, such as `socks5://`.
    pub fn key(&self, start: &str) -> String {
        format!("parent = '{start}{}'", self.listener.address)
    }

    pub fn set(&self, mood: Mood) {
        self.state.lock().mood = mood;
    }

    /// What each connection asked first: an HTTP head, or `SOCKS5 user:password host:port`.
    pub fn asked(&self) -> Vec<String> {
        self.state.lock().asked.clone()
    }

    pub fn connections_seen(&self) -> usize {
        self.state.lock().connections
    }
}

type Client = BufReader<TcpStream>;

async fn serve(mut client: Client, origin: SocketAddr, state: &Mutex<State>) -> io::Result<()> {
    state.lock().connections += 1;
    let mood = state.lock().mood;
    match mood {
        Mood::Working => {}
        Mood::HangingUp => return Ok(()),
        Mood::Silent => return client.read_to_end(&mut Vec::new()).await.map(drop),
    }
    let asked = match client.fill_buf().await? {
        [5, ..] => socks_request(&mut client).await?,
        _ => http_head(&mut client).await?,
    };
    state.lock().asked.push(asked.clone());
    let mut origin = TcpStream::connect(origin).await?;
    match asked.split(' ').next() {
        Some("SOCKS5") => client.write_all(&[5, 0, 0, 1, 0, 0, 0, 0, 0, 0]).await?,
        Some("CONNECT") => client.write_all(b"HTTP/1.1 200 OK\r\n\r\n").await?,
        _ => origin.write_all(asked.as_bytes()).await?,
    }
    tokio::io::copy_bidirectional(&mut client, &mut origin)
        .await
        .map(drop)
}

async fn http_head(client: &mut Client) -> io::Result<String> {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(client.read_u8().await?.into());
    }
    Ok(head)
}

async fn socks_request(client: &mut Client) -> io::Result<String> {
    let mut login = String::new();
    client.read_u8().await?;
    if counted(client).await?.contains('\x02') {
        client.write_all(&[5, 2]).await?;
        client.read_u8().await?;
        login = format!("{}:{} ", counted(client).await?, counted(client).await?);
        client.write_all(&[1, 0]).await?;
    } else {
        client.write_all(&[5, 0]).await?;
    }
    let host = match client.read_u32().await?.to_be_bytes() {
        [5, 1, 0, 1] => Ipv4Addr::from(client.read_u32().await?).to_string(),
        [5, 1, 0, 3] => counted(client).await?,
        other => panic!("the SOCKS5 request starts with {other:?}"),
    };
    Ok(format!("SOCKS5 {login}{host}:{}", client.read_u16().await?))
}

/// Reads a length of one byte, then that many.
async fn counted(client: &mut Client) -> io::Result<String> {
    let mut bytes = vec![0; client.read_u8().await?.into()];
    client.read_exact(&mut bytes).await?;
    Ok(String::from_utf8_lossy(&bytes).into())
}
