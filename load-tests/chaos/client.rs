//! A client with one connection to the proxy. It verifies every byte that it reads.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use super::origin::TestFile;

pub struct VerifyingClient(BufReader<TcpStream>);

#[derive(Debug, thiserror::Error)]
pub enum FetchError {
    /// An injected fault may cause this error.
    #[error("a transfer failed: {0}")]
    Transfer(#[from] io::Error),
    #[error("the proxy answered {0}")]
    ServerError(String),
    /// Always a bug: no fault may cause this error.
    #[error("file {0} had the wrong content or length")]
    Corrupt(u64),
}

impl FetchError {
    pub fn is_refusal(&self) -> bool {
        matches!(self, Self::ServerError(head) if head.starts_with("HTTP/1.1 503"))
    }
}

impl VerifyingClient {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        // A small buffer, so that a client that stops reading soon causes backpressure.
        socket.set_recv_buffer_size(64 << 10)?;
        Ok(Self(BufReader::new(socket.connect(address).await?)))
    }

    pub async fn fetch(&mut self, host: &str, file: TestFile) -> Result<(), FetchError> {
        self.request(host, file, 0..file.size).await?;
        self.verify_body(file, 0..file.size).await
    }

    pub async fn fetch_hit(&mut self, host: &str, file: TestFile) -> Result<(), FetchError> {
        let header = "cache-control: only-if-cached\r\n";
        self.send_request(host, file, 0..file.size, header).await?;
        self.read_head(file, 0..file.size).await?;
        self.verify_body(file, 0..file.size).await
    }

    /// Sends as much of `bytes` as the socket takes at once, and returns how much that was.
    pub async fn offer(&self, bytes: &[u8]) -> usize {
        tokio::task::coop::consume_budget().await;
        self.0.get_ref().try_write(bytes).unwrap_or(0)
    }

    /// Sends a request and reads the response headers.
    pub async fn request(
        &mut self,
        host: &str,
        file: TestFile,
        range: Range<u64>,
    ) -> Result<(), FetchError> {
        self.send_request(host, file, range.clone(), "").await?;
        self.read_head(file, range).await
    }

    pub async fn send_request(
        &mut self,
        host: &str,
        TestFile { id, size }: TestFile,
        range: Range<u64>,
        headers: &str,
    ) -> io::Result<()> {
        let span = match range == (0..size) {
            true => String::new(),
            false => format!("range: bytes={}-{}\r\n", range.start, range.end - 1),
        };
        let request = format!("GET /{id}/{size} HTTP/1.1\r\nhost: {host}\r\n{headers}{span}\r\n");
        self.0.write_all(request.as_bytes()).await
    }

    pub async fn read_head(&mut self, file: TestFile, range: Range<u64>) -> Result<(), FetchError> {
        let status = match range == (0..file.size) {
            true => "HTTP/1.1 200",
            false => "HTTP/1.1 206",
        };
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if self.0.read_line(&mut head).await? == 0 {
                return Err(FetchError::Transfer(io::ErrorKind::UnexpectedEof.into()));
            }
        }
        let length = format!("content-length: {}\r\n", range.end - range.start);
        match head.starts_with(status) && head.contains(&length) {
            true => Ok(()),
            false if head.starts_with("HTTP/1.1 5") => Err(FetchError::ServerError(head)),
            false => Err(FetchError::Corrupt(file.id)),
        }
    }

    pub async fn verify_body(
        &mut self,
        file: TestFile,
        mut range: Range<u64>,
    ) -> Result<(), FetchError> {
        while !range.is_empty() {
            let (read, expected) = (self.0.fill_buf().await?, file.bytes(range.clone()));
            let length = read.len().min(expected.len());
            if length == 0 {
                return Err(FetchError::Transfer(io::ErrorKind::UnexpectedEof.into()));
            } else if read[..length] != expected[..length] {
                return Err(FetchError::Corrupt(file.id));
            }
            self.0.consume(length);
            range.start += length as u64;
        }
        Ok(())
    }
}
