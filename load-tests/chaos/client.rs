//! A client with one connection to the proxy. It verifies every byte that it reads.

use std::io;
use std::net::SocketAddr;
use std::ops::Range;

use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpSocket, TcpStream};

use super::origin::File;

pub struct Client(BufReader<TcpStream>);

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// An injected fault may cause this error.
    #[error("a transfer failed: {0}")]
    Broken(#[from] io::Error),
    #[error("the proxy answered {0}")]
    Refused(String),
    /// Always a bug: no fault may cause this error.
    #[error("file {0} had the wrong content or length")]
    Wrong(u64),
}

impl Client {
    pub async fn connect(address: SocketAddr) -> io::Result<Self> {
        let socket = TcpSocket::new_v4()?;
        // A small buffer, so that a client that stops reading soon causes backpressure.
        socket.set_recv_buffer_size(64 << 10)?;
        Ok(Self(BufReader::new(socket.connect(address).await?)))
    }

    pub async fn fetch(&mut self, host: &str, file: File) -> Result<(), Failure> {
        self.ask(host, file, 0..file.size).await?;
        self.check(file, 0..file.size).await
    }

    /// Sends a request and reads the response headers.
    pub async fn ask(&mut self, host: &str, file: File, range: Range<u64>) -> Result<(), Failure> {
        let File { id, size } = file;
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
                return Err(Failure::Broken(io::ErrorKind::UnexpectedEof.into()));
            }
        }
        let length = format!("content-length: {}\r\n", range.end - range.start);
        match head.starts_with(status) && head.contains(&length) {
            true => Ok(()),
            false if head.starts_with("HTTP/1.1 5") => Err(Failure::Refused(head)),
            false => Err(Failure::Wrong(id)),
        }
    }

    pub async fn check(&mut self, file: File, mut range: Range<u64>) -> Result<(), Failure> {
        while !range.is_empty() {
            let (read, expected) = (self.0.fill_buf().await?, file.bytes(range.clone()));
            let length = read.len().min(expected.len());
            if length == 0 {
                return Err(Failure::Broken(io::ErrorKind::UnexpectedEof.into()));
            } else if read[..length] != expected[..length] {
                return Err(Failure::Wrong(file.id));
            }
            self.0.consume(length);
            range.start += length as u64;
        }
        Ok(())
    }
}
