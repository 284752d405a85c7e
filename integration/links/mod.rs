//! The upstream side: how links reach origins, and what happens when they cannot.

mod connections;
mod failover;
mod failures;
mod probes;
mod tls;
mod tunnels;
mod ways;

use crate::harness::*;

/// An answer that tells the address that the origin was called from.
fn caller(request: &Seen) -> Answer {
    Answer::ok(request.peer.ip().to_string()).cache_control("no-store")
}

/// Asserts the proxy's own error: its status, its `Proxy-Status` type, and words of its page.
#[track_caller]
fn assert_fails(reply: &Reply, status: u16, error: &str, words: &str) {
    reply.assert_status(status);
    assert_contains(
        reply.header("proxy-status").unwrap_or_default(),
        &format!("error={error}"),
    );
    assert_contains(&reply.text(), words);
}

/// Sends CONNECT, and returns the connection and the head of the answer.
async fn connect(proxy: &Farthing, to: impl std::fmt::Display) -> (Wire, String) {
    let mut client = proxy.connect().await;
    client
        .send(format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n\r\n"))
        .await;
    let head = client.read_head().await;
    (client, head)
}

/// The bytes that the bill has for a link, down and up.
async fn billed(proxy: &Farthing, link: &str) -> (u64, u64) {
    let metrics = proxy.metrics().await;
    let bytes = |way| {
        metrics.sum(&format!(
            "farthing_link_bytes_total{{link=\"{link}\",direction=\"{way}\"}}"
        ))
    };
    (bytes("down") as u64, bytes("up") as u64)
}

const OK: &str = "HTTP/1.1 200 OK\r\nCache-Control: no-store\r\nContent-Length: 2\r\n\r\nok";
