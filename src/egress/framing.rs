//! Rejects HTTP/1 responses whose body length is ambiguous (RFC 9112 §6.3).
//!
//! hyper rejects conflicting lengths, but silently drops `Content-Length` when `Transfer-Encoding`
//! is also present. So the raw headers are scanned for it as they are read.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use http::header::{CONTENT_LENGTH, TRANSFER_ENCODING};
use http::{HeaderMap, HeaderValue};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use super::dial::Stream;
use super::error::AttemptError;

/// Shared by a connection's stream, which feeds the scanner, and its sender, which reads the
/// result.
#[derive(Clone, Default)]
pub struct FramingCheck(Arc<Mutex<ResponseLengthScanner>>);

impl FramingCheck {
    pub fn wrap(&self, stream: Stream) -> ScannedStream {
        let framing = self.clone();
        ScannedStream { stream, framing }
    }

    /// To be called before each request.
    pub fn reset(&self) {
        *self.0.lock() = ResponseLengthScanner::default();
    }

    /// Checks the headers of a response that has a body. `length` is the body's length, if known.
    pub fn check(&self, headers: &mut HeaderMap, length: Option<u64>) -> Result<(), AttemptError> {
        let malformed = |why: &str| Err(AttemptError::Malformed(why.into()));
        if let Some(length) = length {
            // RFC 9110 §8.6: a length that is repeated is passed on once.
            let mut values = headers.get_all(CONTENT_LENGTH).iter();
            if values
                .next()
                .is_some_and(|value| value.as_bytes().contains(&b','))
                || values.next().is_some()
            {
                headers.insert(CONTENT_LENGTH, HeaderValue::from(length));
            }
            return Ok(());
        }
        if self.0.lock().has_length {
            return malformed("it has both Transfer-Encoding and Content-Length");
        }
        let values = headers.get_all(TRANSFER_ENCODING).iter();
        let mut codings = values.flat_map(|value| value.as_bytes().split(|&byte| byte == b','));
        // A single unknown coding is read until the connection closes, as the RFC says.
        let compressed = codings.next().is_some_and(|coding| {
            COMPRESSIONS
                .iter()
                .any(|name| coding.trim_ascii().eq_ignore_ascii_case(name.as_bytes()))
        });
        if compressed || codings.next().is_some() {
            return malformed("its Transfer-Encoding is more than `chunked`");
        }
        Ok(())
    }
}

/// Finds `Content-Length` in the final (non-1xx) response headers, however the reads are split.
#[derive(Default)]
struct ResponseLengthScanner {
    section: ResponseSection,
    /// The first bytes of the current line.
    line: [u8; 16],
    filled: usize,
    has_length: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum ResponseSection {
    #[default]
    StatusLine,
    InformationalHeaders,
    Headers,
    Body,
}

impl ResponseLengthScanner {
    fn feed(&mut self, mut bytes: &[u8]) {
        while self.section != ResponseSection::Body && !bytes.is_empty() {
            let length = memchr::memchr(b'\n', bytes).map_or(bytes.len(), |end| end + 1);
            let piece;
            (piece, bytes) = bytes.split_at(length);
            let kept = piece.len().min(self.line.len() - self.filled);
            self.line[self.filled..][..kept].copy_from_slice(&piece[..kept]);
            self.filled += kept;
            if piece.ends_with(b"\n") {
                self.end_line();
            }
        }
    }

    fn end_line(&mut self) {
        let line = &self.line[..std::mem::take(&mut self.filled)];
        let blank = matches!(line, b"\n" | b"\r\n");
        match self.section {
            ResponseSection::StatusLine if blank => {}
            ResponseSection::StatusLine if line.get("HTTP/1.1 ".len()) == Some(&b'1') => {
                self.section = ResponseSection::InformationalHeaders
            }
            ResponseSection::StatusLine => self.section = ResponseSection::Headers,
            ResponseSection::InformationalHeaders if blank => {
                self.section = ResponseSection::StatusLine
            }
            ResponseSection::Headers if blank => self.section = ResponseSection::Body,
            ResponseSection::Headers => {
                let name = line
                    .split(|byte| matches!(byte, b':' | b' ' | b'\t'))
                    .next();
                self.has_length |=
                    name.is_some_and(|name| name.eq_ignore_ascii_case(b"content-length"));
            }
            ResponseSection::InformationalHeaders | ResponseSection::Body => {}
        }
    }
}

/// A stream that feeds the bytes it reads to a `FramingCheck`.
pub struct ScannedStream {
    stream: Stream,
    framing: FramingCheck,
}

impl AsyncRead for ScannedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = buf.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(cx, buf))?;
        self.framing.0.lock().feed(&buf.filled()[before..]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ScannedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[io::IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}

/// Transfer codings that we never offer to decode.
const COMPRESSIONS: [&str; 5] = ["gzip", "x-gzip", "deflate", "compress", "x-compress"];

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_length_is_found_only_in_the_final_headers_however_they_are_split() {
        for (response, has_length) in [
            ("HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\n", true),
            ("\r\nHTTP/1.1 200 OK\nA: b\ncontent-length \t : 5\n\n", true),
            (
                "HTTP/1.1 103 X\r\n\r\nHTTP/1.1 200 OK\r\nCONTENT-LENGTH:5\r\n\r\n",
                true,
            ),
            (
                "HTTP/1.1 100 X\r\nContent-Length: 0\r\n\r\nHTTP/1.1 200 OK\r\n\r\n",
                false,
            ),
            ("HTTP/1.1 200 OK\r\nContent-Length-Hint: 5\r\n\r\n", false),
            (
                "HTTP/1.1 200 OK\r\nVary: a,\r\n Content-Length\r\n\r\n",
                false,
            ),
            ("HTTP/1.1 200 OK\r\n\r\nContent-Length: 5\r\n", false),
        ] {
            for size in 1..=response.len() {
                let mut scan = ResponseLengthScanner::default();
                response
                    .as_bytes()
                    .chunks(size)
                    .for_each(|piece| scan.feed(piece));
                assert_eq!(scan.has_length, has_length, "{response:?} by {size}");
            }
        }
    }
}
