//! Connections that a scenario reads and writes byte for byte, as a client or as an origin.

use std::net::SocketAddr;

use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};

use super::listener::own_address;
use super::soon;

/// An origin whose every connection is played by the scenario.
pub struct RawOrigin(TcpListener);

impl RawOrigin {
    pub async fn start() -> Self {
        Self(TcpListener::bind(own_address()).await.expect("a free port"))
    }

    pub fn address(&self) -> SocketAddr {
        self.0.local_addr().expect("a bound socket")
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.address())
    }

    pub async fn accept(&self) -> Wire {
        let accepted = soon("a connection to the origin", self.0.accept()).await;
        Wire::new(accepted.expect("a connection").0)
    }

    /// Takes one connection, reads a request's head, sends `response` and closes. Returns the head.
    pub async fn answer_once(&self, response: impl AsRef<[u8]>) -> String {
        let mut wire = self.accept().await;
        let head = wire.read_head().await;
        wire.send(response).await;
        head
    }
}

/// One TCP connection. Dropping it closes it.
pub struct Wire(BufReader<TcpStream>);

impl Wire {
    pub async fn connect(address: SocketAddr) -> Self {
        let connected = soon("a connection", TcpStream::connect(address)).await;
        Self::new(connected.unwrap_or_else(|error| panic!("connecting to {address}: {error}")))
    }

    fn new(stream: TcpStream) -> Self {
        stream.set_nodelay(true).expect("a TCP socket");
        Self(BufReader::new(stream))
    }

    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let sent = soon("room in a socket", self.0.write_all(bytes.as_ref())).await;
        sent.expect("an open connection");
    }

    /// Reads a request's or a response's head, with its empty line.
    pub async fn read_head(&mut self) -> String {
        self.read_through("\r\n\r\n").await
    }

    pub async fn read_through(&mut self, end: &str) -> String {
        let mut read = Vec::new();
        while !read.ends_with(end.as_bytes()) {
            match soon(&format!("{end:?}"), self.0.read_u8()).await {
                Ok(byte) => read.push(byte),
                Err(error) => panic!("{error} before {end:?}, after \"{}\"", read.escape_ascii()),
            }
        }
        String::from_utf8_lossy(&read).into()
    }

    pub async fn read_exactly(&mut self, count: usize) -> Vec<u8> {
        let mut read = vec![0; count];
        let outcome = soon("more bytes", self.0.read_exact(&mut read)).await;
        outcome.expect("an open connection");
        read
    }

    /// Reads until the peer closes or resets the connection.
    pub async fn read_to_end(&mut self) -> String {
        let mut read = Vec::new();
        let _ = soon("the peer to close", self.0.read_to_end(&mut read)).await;
        String::from_utf8_lossy(&read).into()
    }

    /// Sends a FIN, and goes on reading.
    pub async fn close_sending(&mut self) {
        self.0.shutdown().await.expect("an open connection");
    }

    /// Closes with an RST.
    pub fn reset(self) {
        let socket = socket2::SockRef::from(self.0.get_ref());
        let no_lingering = socket.set_linger(Some(std::time::Duration::ZERO));
        no_lingering.expect("a TCP socket");
    }

    pub fn into_stream(self) -> BufReader<TcpStream> {
        self.0
    }
}
