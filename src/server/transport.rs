//! The kinds of client stream, and the most efficient way to write to each.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use hyper::upgrade::Upgraded;
use hyper_util::rt::TokioIo;
use rustix::net::{SendFlags, sendmsg};
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest};
use tokio::net::TcpStream;
use tokio_rustls::server::TlsStream;

use crate::proxy::{NextWrite, SendfileQueue};

pub trait ClientTransport: AsyncRead + AsyncWrite + Send + Unpin + 'static {
    /// Writes a prefix of `data`, and returns its length.
    fn poll_send(
        &mut self,
        context: &mut Context,
        data: &[IoSlice],
        _: Option<&SendfileQueue>,
    ) -> Poll<io::Result<usize>> {
        Pin::new(self).poll_write_vectored(context, data)
    }

    /// Makes the next close a TCP reset, so that the client sees a failure. TLS needs no reset: the
    /// missing `close_notify` already signals one.
    fn reset_on_close(&self) {}
}

impl ClientTransport for TcpStream {
    fn poll_send(
        &mut self,
        context: &mut Context,
        data: &[IoSlice],
        sendfile: Option<&SendfileQueue>,
    ) -> Poll<io::Result<usize>> {
        let next = sendfile.map_or(Ok(NextWrite::All), |queue| queue.next_write(data))?;
        match (next, data) {
            (NextWrite::File(range), _) => when_writable(self, context, || range.send(&*self)),
            (NextWrite::BeforeFile(count), _) => {
                let (data, flags) = (&data[..count], SendFlags::MORE | SendFlags::NOSIGNAL);
                when_writable(self, context, || {
                    sendmsg(&*self, data, &mut Default::default(), flags)
                })
            }
            // For a small response, a copy and `send` cost less than `writev`.
            (NextWrite::All, [head, body]) if head.len() + body.len() <= MAX_COPY_LEN => {
                let whole = &mut [0; MAX_COPY_LEN][..head.len() + body.len()];
                whole[..head.len()].copy_from_slice(head);
                whole[head.len()..].copy_from_slice(body);
                Pin::new(self).poll_write(context, whole)
            }
            _ => Pin::new(self).poll_write_vectored(context, data),
        }
    }

    fn reset_on_close(&self) {
        let _ = SockRef::from(self).set_linger(Some(Duration::ZERO));
    }
}

impl ClientTransport for TokioIo<Upgraded> {}

impl ClientTransport for TlsStream<Box<dyn ClientTransport>> {}

fn when_writable(
    stream: &TcpStream,
    context: &mut Context,
    write: impl Fn() -> rustix::io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(stream.poll_write_ready(context))?;
        match stream.try_io(Interest::WRITABLE, || Ok(write()?)) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            written => return Poll::Ready(written),
        }
    }
}

const MAX_COPY_LEN: usize = 3072;
