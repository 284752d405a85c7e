//! Percent-encodes the bytes of an HTTP/1 request target that hyper would answer with a bare 400.
//!
//! Other servers accept `/a?q=<b>` and Latin-1 paths, so clients send them.
//!
//! Invariant: only request targets change. To find them, this follows the framing of the requests.
//! After anything that is not plainly framed, such as a tunnel, it passes the rest unchanged.

use std::borrow::Cow;

use memchr::memchr;

use crate::http_cache::url_spelling;

#[derive(Default)]
pub struct TargetEscaper {
    state: StreamState,
    /// The start of a line whose end has not arrived. If it is a request line, it is held back.
    partial_line: Vec<u8>,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum StreamState {
    #[default]
    RequestLine,
    Headers(BodyFraming),
    /// This many bytes of a body with a `Content-Length` are left.
    Body(u64),
    ChunkSize,
    /// This many bytes are left of a chunk and the line break after it.
    Chunk(u64),
    Trailers,
    Unknown,
}

/// What the headers so far say follows them.
#[derive(Clone, Copy, PartialEq)]
enum BodyFraming {
    None,
    Length(u64),
    Chunked,
}

impl TargetEscaper {
    /// Takes the next bytes from the client, and returns those for hyper. It allocates only for a
    /// target that changes, or a line that arrives in pieces.
    pub fn escape<'a>(&mut self, input: &'a [u8]) -> Cow<'a, [u8]> {
        let (mut output, mut position) = (None::<Vec<u8>>, 0);
        while position < input.len() {
            let rest = &input[position..];
            let (length, replacement) = self.advance(rest);
            if replacement.is_some() && output.is_none() {
                output = Some(input[..position].to_vec());
            }
            if let Some(output) = &mut output {
                output.extend_from_slice(replacement.as_deref().unwrap_or(&rest[..length]));
            }
            position += length;
        }
        output.map_or(Cow::Borrowed(input), Cow::Owned)
    }

    /// Reads one line or piece of a body. Returns its length, and what to pass on if not itself.
    fn advance(&mut self, bytes: &[u8]) -> (usize, Option<Vec<u8>>) {
        match self.state {
            StreamState::Unknown => (bytes.len(), None),
            StreamState::Body(left) | StreamState::Chunk(left) => {
                let length = left.min(bytes.len() as u64);
                self.state = match (self.state, left - length) {
                    (StreamState::Body(_), 0) => StreamState::RequestLine,
                    (StreamState::Body(_), left) => StreamState::Body(left),
                    (_, 0) => StreamState::ChunkSize,
                    (_, left) => StreamState::Chunk(left),
                };
                (length as usize, None)
            }
            _ => match memchr(b'\n', bytes) {
                Some(end) => (end + 1, self.end_line(&bytes[..=end])),
                None => (bytes.len(), self.continue_line(bytes)),
            },
        }
    }

    fn continue_line(&mut self, bytes: &[u8]) -> Option<Vec<u8>> {
        let is_held = self.state == StreamState::RequestLine;
        self.partial_line.extend_from_slice(bytes);
        // TLS sent to a plain port, say, must be refused without waiting for a line break.
        let is_binary = |byte: &u8| byte.is_ascii_control() && !byte.is_ascii_whitespace();
        if self.partial_line.len() > MAX_LINE_LEN || bytes.iter().any(is_binary) {
            self.state = StreamState::Unknown;
            return Some(std::mem::take(&mut self.partial_line)).filter(|_| is_held);
        }
        is_held.then(Vec::new)
    }

    fn end_line(&mut self, end: &[u8]) -> Option<Vec<u8>> {
        let mut joined = std::mem::take(&mut self.partial_line);
        if !joined.is_empty() {
            joined.extend_from_slice(end);
        }
        let line = if joined.is_empty() { end } else { &joined };
        let state = self.state;
        self.state = state.after(line).unwrap_or(StreamState::Unknown);
        if state != StreamState::RequestLine {
            return None;
        }
        // Of a request line, only the target may hold the bytes that this changes.
        url_spelling::escape_refused(line).or(Some(joined).filter(|held| !held.is_empty()))
    }
}

impl StreamState {
    /// `None` if the framing cannot be followed past this line.
    fn after(self, line: &[u8]) -> Option<Self> {
        let is_blank = matches!(line, b"\r\n" | b"\n");
        Some(match self {
            Self::RequestLine if is_blank => self,
            Self::RequestLine if line.starts_with(b"CONNECT ") || line.starts_with(b"PRI ") => {
                return None;
            }
            Self::RequestLine => Self::Headers(BodyFraming::None),
            Self::Headers(framing) if !is_blank => Self::Headers(framing.with_header(line)?),
            Self::Headers(BodyFraming::None | BodyFraming::Length(0)) => Self::RequestLine,
            Self::Headers(BodyFraming::Length(length)) => Self::Body(length),
            Self::Headers(BodyFraming::Chunked) => Self::ChunkSize,
            Self::ChunkSize => match number(line.split(|&byte| byte == b';').next()?, 16)? {
                0 => Self::Trailers,
                size => Self::Chunk(size.checked_add(2)?),
            },
            Self::Trailers if line == b"\r\n" => Self::RequestLine,
            Self::Trailers if line.ends_with(b"\r\n") => self,
            _ => return None,
        })
    }
}

impl BodyFraming {
    fn with_header(self, line: &[u8]) -> Option<Self> {
        let value_of = |name: &[u8]| {
            let (start, value) = line.split_at_checked(name.len())?;
            start.eq_ignore_ascii_case(name).then_some(value)
        };
        let framing = if let Some(length) = value_of(b"content-length:") {
            Self::Length(number(length, 10)?)
        } else if let Some(coding) = value_of(b"transfer-encoding:") {
            (coding.trim_ascii().eq_ignore_ascii_case(b"chunked")).then_some(Self::Chunked)?
        } else {
            return value_of(b"upgrade:").is_none().then_some(self);
        };
        (self == Self::None).then_some(framing)
    }
}

fn number(text: &[u8], radix: u32) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(text.trim_ascii()).ok()?, radix).ok()
}

const MAX_LINE_LEN: usize = 64 * 1024;

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn escaped(stream: &[u8], piece: usize) -> Vec<u8> {
        let mut escaper = TargetEscaper::default();
        let pieces = stream.chunks(piece);
        pieces.flat_map(|it| escaper.escape(it).to_vec()).collect()
    }

    /// A request whose body, framed in one of three ways, looks like a request line.
    fn request(target: &str, framing: usize, padding: &[u8]) -> Vec<u8> {
        let body = [padding, b"\r\n\r\nGET /<body> HTTP/1.1\r\n"].concat();
        let head = format!("POST {target} HTTP/1.1\r\nX-Note: <b>\r\n");
        let (length, end) = (body.len(), "\r\n0\r\nA: <b>\r\n\r\n");
        let (fields, body, end) = match framing {
            0 => ("\r\n".to_owned(), Vec::new(), ""),
            1 => (format!("Content-LENGTH: {length}\r\n\r\n"), body, ""),
            _ => (
                format!("transfer-encoding: chunked\r\n\r\n{length:x};a\r\n"),
                body,
                end,
            ),
        };
        [head.as_bytes(), fields.as_bytes(), &body, end.as_bytes()].concat()
    }

    proptest! {
        #![proptest_config(crate::property_tests::seeded(256))]

        #[test]
        fn every_target_and_nothing_else_is_escaped_however_the_stream_is_split(
            requests in prop::collection::vec((0..3_usize, any::<Vec<u8>>()), 1..5),
            piece in 1..400_usize,
        ) {
            let stream = |target| -> Vec<u8> {
                let each = requests.iter();
                each.flat_map(|(framing, padding)| request(target, *framing, padding)).collect()
            };
            prop_assert_eq!(escaped(&stream("/é<?\""), piece), stream("/é%3C?%22"));
        }
    }

    #[test]
    fn what_follows_a_tunnel_an_upgrade_or_doubtful_framing_is_unchanged() {
        for head in [
            "CONNECT a.example:443 HTTP/1.1\r\n\r\n",
            "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n",
            "GET / HTTP/1.1\r\nUpgrade: websocket\r\n\r\n",
            "GET / HTTP/1.1\r\nContent-Length: 0, 0\r\n\r\n",
            "GET / HTTP/1.1\r\nContent-Length: 0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n",
        ] {
            let stream = format!("{head}GET /<a> HTTP/1.1\r\n\r\nGET /<");
            assert_eq!(escaped(stream.as_bytes(), 7), stream.as_bytes(), "{head}");
        }
    }
}
