//! Opens a TCP connection from a link's source address and interface.

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::net::{TcpSocket, TcpStream};
use tokio::time::{Instant, sleep, sleep_until};

use super::error::AttemptError;
use crate::config::LinkConfig;

/// Happy Eyeballs (RFC 8305): starts staggered attempts and returns the first to connect.
pub async fn connect(
    link: &LinkConfig,
    addresses: &[SocketAddr],
    deadline: Instant,
) -> Result<(TcpStream, SocketAddr), AttemptError> {
    let mut waiting = alternate_families(addresses);
    if let Some(source) = link.source {
        waiting.retain(|address| address.is_ipv4() == source.is_ipv4());
        if waiting.is_empty() {
            return Err(AttemptError::WrongAddressFamily(source));
        }
    }
    let first = waiting.front().copied();
    let timed_out = || {
        let address = first.map_or("the host".into(), |address| address.to_string());
        AttemptError::ConnectTimeout(format!("connecting to {address}"))
    };
    let mut attempts = FuturesUnordered::new();
    let mut first_fault = None;
    loop {
        attempts.extend(waiting.pop_front().map(|address| attempt(link, address)));
        tokio::select! {
            outcome = attempts.next() => match outcome {
                Some(Ok(connected)) => return Ok(connected),
                Some(Err(fault)) => first_fault = first_fault.or(Some(fault)),
                None => return Err(first_fault.unwrap_or_else(timed_out)),
            },
            () = sleep(CONNECTION_ATTEMPT_DELAY), if !waiting.is_empty() => {}
            () = sleep_until(deadline) => return Err(timed_out()),
        }
    }
}

/// Interleaves IPv4 and IPv6, so that a broken family delays the other only once. The order within
/// each family is kept.
fn alternate_families(addresses: &[SocketAddr]) -> VecDeque<SocketAddr> {
    let mut seen = [0, 0];
    let mut ordered = addresses.to_vec();
    ordered.sort_by_cached_key(|address| {
        let rank = &mut seen[usize::from(address.is_ipv6())];
        *rank += 1;
        *rank
    });
    ordered.into()
}

async fn attempt(
    link: &LinkConfig,
    address: SocketAddr,
) -> Result<(TcpStream, SocketAddr), AttemptError> {
    let failed = |cause| AttemptError::Connect {
        address,
        cause: Arc::new(cause),
    };
    let socket = match address {
        SocketAddr::V4(_) => TcpSocket::new_v4(),
        SocketAddr::V6(_) => TcpSocket::new_v6(),
    };
    let socket = socket.map_err(|cause| AttemptError::Socket(Arc::new(cause)))?;
    if let Some(interface) = &link.interface {
        let bound = socket.bind_device(Some(interface.as_bytes()));
        bound.map_err(|cause| AttemptError::Bind {
            what: format!("the interface {interface}"),
            cause: Arc::new(cause),
        })?;
    }
    if let Some(source) = link.source {
        socket
            .bind(SocketAddr::new(source, 0))
            .map_err(|cause| AttemptError::Bind {
                what: format!("the source address {source}"),
                cause: Arc::new(cause),
            })?;
    }
    socket.set_nodelay(true).map_err(failed)?;
    Ok((socket.connect(address).await.map_err(failed)?, address))
}

/// Makes the connection fail once sent bytes go unacknowledged for `limit`, so that a pooled
/// connection on a link that has gone silent does not wait for the whole response time-out.
///
/// With `probe`, an idle connection sends TCP keepalives, so a download fails just as quickly.
///
/// Linux counts a closed receive window too, so this does not suit a connection that uploads.
pub fn set_ack_timeout(stream: &TcpStream, limit: Duration, probe: bool) {
    // If setting an option fails, the longer time-outs still apply.
    let socket = socket2::SockRef::from(stream);
    let _ = socket.set_tcp_user_timeout(Some(limit));
    if probe {
        let second = Duration::from_secs(1);
        let keepalive = socket2::TcpKeepalive::new().with_time(second.max(limit / 2));
        let _ = socket.set_tcp_keepalive(&keepalive.with_interval(second));
    }
}

/// Whether `ip` belongs to this machine. If unsure, returns true, which makes the guard stricter.
pub fn is_local(ip: IpAddr) -> bool {
    !matches!(UdpSocket::bind((ip, 0)), Err(error) if error.kind() == io::ErrorKind::AddrNotAvailable)
}

const CONNECTION_ATTEMPT_DELAY: Duration = Duration::from_millis(250);

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn address_families_alternate_starting_with_the_preferred_one() {
        let [a, b, c, x, y] = [
            "[::1]:1",
            "[::1]:2",
            "[::1]:3",
            "127.0.0.1:1",
            "127.0.0.1:2",
        ]
        .map(|address| address.parse().unwrap());
        assert_eq!(alternate_families(&[a, b, c, x, y]), [a, x, b, y, c]);
        assert_eq!(alternate_families(&[x, y, a]), [x, a, y]);
    }
}
