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

    /// Sends a request and reads the response headers.
    pub async fn request(
        &mut self,
        host: &str,
        file: TestFile,
        range: Range<u64>,
    ) -> Result<(), FetchError> {
        let TestFile { id, size } = file;
        let (span, status) = match range == (0..size) {
            true => (String::new(), "HTTP/1.1 200"),
            false => (
                format!("range: bytes={}-{}\r\n", range.start, range.end - 1),
                "HTTP/1.1 206",
            ),
        };
        let request = format!("GET /{id}/{size} HTTP/1.1\r\nhost: {host}\r\n{span}\r\n");
        self.0.write_all(request.as_bytes()).await?;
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
            false => Err(FetchError::Corrupt(id)),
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
