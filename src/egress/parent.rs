//! Asks a parent proxy, by HTTP CONNECT or SOCKS5, for a connection to a host.
//!
//! The parent resolves the name, since its DNS may differ from ours.

use std::io;
use std::net::IpAddr;

use data_encoding::BASE64;
use http::{HeaderValue, Response, StatusCode};
use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::error::AttemptError;
use super::target::Endpoint;
use crate::config::{Parent, ParentProtocol, UserCredentials};

/// Performs the handshake. On success, the next bytes on `stream` come from the host.
pub async fn connect<S>(stream: &mut S, parent: &Parent, to: &Endpoint) -> Result<(), AttemptError>
where
    S: AsyncBufRead + AsyncWrite + Unpin,
{
    match parent.protocol {
        ParentProtocol::Http => http_connect(stream, parent, to).await,
        ParentProtocol::Socks5 => {
            socks_greet(stream, parent.credentials.as_ref()).await?;
            socks_connect(stream, to).await
        }
    }
}

/// The `Proxy-Authorization` for an HTTP parent.
pub fn authorization(parent: &Parent) -> Option<HeaderValue> {
    let mut value = HeaderValue::try_from(basic_auth(parent.credentials.as_ref()?)).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// Whether a response is an HTTP parent's own error page for a failed fetch.
pub fn is_error_page<B>(response: &Response<B>) -> bool {
    let headers = response.headers();
    let names_error =
        |value: &HeaderValue| value.to_str().is_ok_and(|value| value.contains("error="));
    matches!(response.status().as_u16(), 502..=504)
        && (headers.contains_key("x-squid-error")
            || headers.get_all("proxy-status").iter().any(names_error))
}

fn basic_auth(UserCredentials { name, password }: &UserCredentials) -> String {
    let pair = format!("{name}:{}", password.expose());
    format!("Basic {}", BASE64.encode(pair.as_bytes()))
}

async fn http_connect<S>(stream: &mut S, parent: &Parent, to: &Endpoint) -> Result<(), AttemptError>
where
    S: AsyncBufRead + AsyncWrite + Unpin,
{
    let mut request = format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n");
    if let Some(credentials) = &parent.credentials {
        request += &format!("Proxy-Authorization: {}\r\n", basic_auth(credentials));
    }
    request += "\r\n";
    stream
        .write_all(request.as_bytes())
        .await
        .map_err(handshake_closed)?;

    let mut answer = stream.take(MAX_CONNECT_RESPONSE_LEN);
    loop {
        let status = match read_line(&mut answer).await?.strip_prefix(b"HTTP/1.") {
            Some([_, b' ', code @ ..]) => code
                .get(..3)
                .and_then(|code| StatusCode::from_bytes(code).ok()),
            _ => None,
        };
        let status = status.ok_or(AttemptError::ParentProtocol("HTTP"))?;
        while !read_line(&mut answer).await?.trim_ascii().is_empty() {}
        match status.as_u16() {
            100..200 => {}
            200..300 => return Ok(()),
            407 => return Err(AttemptError::ParentCredentials),
            _ => return Err(AttemptError::ParentStatus(status)),
        }
    }
}

async fn read_line(stream: &mut (impl AsyncBufRead + Unpin)) -> Result<Vec<u8>, AttemptError> {
    let mut line = Vec::new();
    match stream
        .read_until(b'\n', &mut line)
        .await
        .map_err(handshake_closed)?
    {
        0 => Err(handshake_closed(io::ErrorKind::UnexpectedEof.into())),
        _ => Ok(line),
    }
}

/// RFC 1928 §3, and RFC 1929 for the password.
async fn socks_greet<S>(
    stream: &mut S,
    credentials: Option<&UserCredentials>,
) -> Result<(), AttemptError>
where
    S: AsyncBufRead + AsyncWrite + Unpin,
{
    let offer: &[u8] = match credentials {
        Some(_) => &[SOCKS5, 2, ANONYMOUS, PASSWORD],
        None => &[SOCKS5, 1, ANONYMOUS],
    };
    let credentials = match (round_trip(stream, offer).await?, credentials) {
        ([SOCKS5, ANONYMOUS], _) => return Ok(()),
        ([SOCKS5, PASSWORD], Some(credentials)) => credentials,
        ([SOCKS5, _], _) => return Err(AttemptError::ParentCredentials),
        _ => return Err(AttemptError::ParentProtocol("SOCKS5")),
    };
    let mut login = vec![1];
    for field in [credentials.name.as_str(), credentials.password.expose()] {
        login.push(u8::try_from(field.len()).map_err(|_| AttemptError::ParentCredentials)?);
        login.extend(field.as_bytes());
    }
    match round_trip(stream, &login).await? {
        [_, 0] => Ok(()),
        _ => Err(AttemptError::ParentCredentials),
    }
}

/// RFC 1928 §4 to §6.
async fn socks_connect<S>(stream: &mut S, to: &Endpoint) -> Result<(), AttemptError>
where
    S: AsyncBufRead + AsyncWrite + Unpin,
{
    let address = match to.ip_literal() {
        Some(IpAddr::V4(ip)) => [&[IPV4][..], &ip.octets()].concat(),
        Some(IpAddr::V6(ip)) => [&[IPV6][..], &ip.octets()].concat(),
        // An endpoint's host length always fits in a byte.
        None => [&[NAME, to.host().len() as u8], to.host().as_bytes()].concat(),
    };
    let request = [
        &[SOCKS5, CONNECT, 0][..],
        &address,
        &to.port().to_be_bytes(),
    ]
    .concat();
    let bound_length = match round_trip(stream, &request).await? {
        [SOCKS5, 0, _, IPV4] => 4,
        [SOCKS5, 0, _, IPV6] => 16,
        [SOCKS5, 0, _, NAME] => usize::from(stream.read_u8().await.map_err(handshake_closed)?),
        [SOCKS5, reply @ 1..=255, ..] => return Err(AttemptError::ParentReply(socks_reply(reply))),
        _ => return Err(AttemptError::ParentProtocol("SOCKS5")),
    };
    let mut bound_address_and_port = vec![0; bound_length + 2];
    stream
        .read_exact(&mut bound_address_and_port)
        .await
        .map_err(handshake_closed)?;
    Ok(())
}

async fn round_trip<S, const N: usize>(
    stream: &mut S,
    message: &[u8],
) -> Result<[u8; N], AttemptError>
where
    S: AsyncBufRead + AsyncWrite + Unpin,
{
    let mut answer = [0; N];
    stream.write_all(message).await.map_err(handshake_closed)?;
    stream
        .read_exact(&mut answer)
        .await
        .map_err(handshake_closed)?;
    Ok(answer)
}

fn socks_reply(code: u8) -> &'static str {
    match code {
        2 => "its rules forbid it",
        3 => "network unreachable",
        4 => "host unreachable",
        5 => "connection refused",
        6 => "timed out",
        7 | 8 => "it does not support the request",
        _ => "general failure",
    }
}

fn handshake_closed(cause: io::Error) -> AttemptError {
    AttemptError::Closed(format!("in the parent's handshake: {cause}"))
}

const MAX_CONNECT_RESPONSE_LEN: u64 = 16 * 1024;

const SOCKS5: u8 = 5;
const ANONYMOUS: u8 = 0;
const PASSWORD: u8 = 2;
const CONNECT: u8 = 1;
const IPV4: u8 = 1;
const NAME: u8 = 3;
const IPV6: u8 = 4;

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::ParentProtocol::{Http, Socks5};
    use super::*;

    /// Runs the handshake with a parent that replies `answer`, and returns the unread bytes.
    async fn handshake(protocol: ParentProtocol, answer: &[u8]) -> Result<Vec<u8>, AttemptError> {
        let address = "parent.example:1080".parse().unwrap();
        let parent = Parent {
            protocol,
            address,
            credentials: None,
        };
        let to = Endpoint::new(&"a.example".parse().unwrap(), 22).unwrap();
        let mut stream = tokio::io::join(answer, tokio::io::sink());
        connect(&mut stream, &parent, &to).await?;
        Ok(stream.into_inner().0.to_vec())
    }

    const ANSWERS: [(ParentProtocol, &[u8]); 5] = [
        (Http, b"HTTP/1.0 200 Connection established\r\n\r\nSSH"),
        (
            Http,
            b"HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 204\nVia: x\n\nSSH",
        ),
        (Socks5, b"\x05\0\x05\0\0\x01aaaappSSH"),
        (Socks5, b"\x05\0\x05\0\0\x03\x02aappSSH"),
        (Socks5, b"\x05\0\x05\0\0\x04aaaaaaaaaaaaaaaappSSH"),
    ];

    #[tokio::test]
    async fn bytes_after_the_handshake_are_preserved() {
        for (protocol, answer) in ANSWERS {
            assert_eq!(handshake(protocol, answer).await.unwrap(), b"SSH");
        }
    }

    #[tokio::test]
    async fn a_failed_handshake_reports_the_parents_reason() {
        let endless = [
            b"HTTP/1.1 200 OK\r\n",
            "A: b\r\n".repeat(9_000).as_bytes(),
            b"\r\n",
        ]
        .concat();
        let cases: [(_, &[u8], _); 7] = [
            (Http, b"HTTP/1.1 403 No\r\n\r\n", "403 Forbidden"),
            (Http, b"HTTP/1.1 407 Who\r\n\r\n", "credentials"),
            (Http, b"\x05\xff", "does not answer in HTTP"),
            (Http, &endless, "handshake"),
            (Socks5, b"\x05\xff", "credentials"),
            (Socks5, b"\x05\0\x05\x05\0\x01", "connection refused"),
            (
                Socks5,
                b"HTTP/1.1 400 Bad\r\n\r\n",
                "does not answer in SOCKS5",
            ),
        ];
        for (protocol, answer, words) in cases {
            let message = handshake(protocol, answer).await.unwrap_err().to_string();
            assert!(message.contains(words), "{message}");
        }
    }

    #[tokio::test]
    async fn a_damaged_answer_never_yields_bytes_that_were_not_sent() {
        let mut random = StdRng::seed_from_u64(1);
        for (protocol, answer) in ANSWERS.into_iter().cycle().take(5_000) {
            let mut answer = answer[..random.random_range(1..=answer.len())].to_vec();
            let place = random.random_range(0..answer.len());
            answer[place] = random.random();
            if let Ok(rest) = handshake(protocol, &answer).await {
                assert!(rest.len() < answer.len() && answer.ends_with(&rest));
            }
        }
    }
}
