//! What passes through the proxy, in either direction, whether or not it is cached.

mod error_pages;
mod failures;
mod fields;
mod framing;
mod streams;
mod targets;

use crate::harness::*;

/// Sends a request's head as a proxy's client would. `fields` are whole lines.
async fn ask(proxy: &Farthing, method: &str, url: &str, fields: &str) -> Wire {
    let host = url.split('/').nth(2).unwrap();
    let mut client = proxy.connect().await;
    client
        .send(format!(
            "{method} {url} HTTP/1.1\r\nhost: {host}\r\n{fields}\r\n"
        ))
        .await;
    client
}

#[track_caller]
fn assert_status(response: &str, status: u16) {
    assert_eq!(
        response.split(' ').nth(1),
        Some(status.to_string().as_str()),
        "in:\n{response}"
    );
}

const OK: &str = "HTTP/1.1 200 OK\r\ncontent-length: 2\r\n\r\nok";
