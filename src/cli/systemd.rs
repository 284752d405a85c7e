//! systemd's socket activation and readiness notification. Without systemd, neither does anything.

use std::io;
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

use anyhow::Context;
use listenfd::ListenFd;

/// A listening socket, and its `FileDescriptorName`.
pub type NamedSocket = (String, TcpListener);

/// Call it before any thread starts, since it changes the environment.
pub fn activated_sockets() -> anyhow::Result<Vec<NamedSocket>> {
    let names = std::env::var("LISTEN_FDNAMES").unwrap_or_default();
    let (mut names, mut passed) = (names.split(':'), ListenFd::from_env());
    let mut sockets = Vec::new();
    for index in 0..passed.len() {
        let name = names.next().unwrap_or_default();
        let socket = passed.take_tcp_listener(index);
        let socket = socket.context("systemd must pass TCP sockets; use `ListenStream=ADDRESS`")?;
        sockets.extend(socket.map(|socket| (name.to_owned(), socket)));
    }
    Ok(sockets)
}

pub fn is_supervising() -> bool {
    std::env::var_os(NOTIFY_SOCKET).is_some()
}

/// Says that the service is ready, and which process now serves.
pub fn notify_ready(pid: u32) {
    notify(&format!("MAINPID={pid}\nREADY=1\n"));
}

pub fn notify_reloading() {
    let now = rustix::time::clock_gettime(rustix::time::ClockId::Monotonic);
    let micros = now.tv_sec * 1_000_000 + now.tv_nsec / 1000;
    notify(&format!("RELOADING=1\nMONOTONIC_USEC={micros}\n"));
}

pub fn notify_stopping() {
    notify("STOPPING=1\n");
}

fn notify(state: &str) {
    if let Ok(socket) = std::env::var(NOTIFY_SOCKET)
        && let Err(error) = send(&socket, state)
    {
        tracing::warn!("cannot notify systemd at {socket}: {error}");
    }
}

/// As in sd_notify(3). The sd-notify crate cannot reach an abstract socket.
fn send(socket: &str, state: &str) -> io::Result<usize> {
    let address = match socket.strip_prefix('@') {
        Some(name) => SocketAddr::from_abstract_name(name)?,
        None => SocketAddr::from_pathname(socket)?,
    };
    UnixDatagram::unbound()?.send_to_addr(state.as_bytes(), &address)
}

const NOTIFY_SOCKET: &str = "NOTIFY_SOCKET";
