//! Scans a request's raw headers for `Content-Length` as they are read.
//!
//! hyper drops that header when `Transfer-Encoding` is also present, so this is the only way to
//! learn that both were sent. A request that is pipelined behind another is not scanned; hyper then
//! treats it as chunked and closes the connection, as RFC 9112 §6.1 allows.

#[derive(Default)]
pub struct RequestLengthScanner {
    /// How many requests came before the one being scanned.
    request: u64,
    line: LineState,
}

/// The scanner's state within the current line.
#[derive(Clone, Copy, Default, PartialEq)]
enum LineState {
    #[default]
    BeforeRequest,
    /// The line so far matches this many bytes of [`HEADER_NAME`].
    Matched(usize),
    Other,
    Done,
}

impl RequestLengthScanner {
    /// Scans the next bytes of the request that follows `request` earlier ones. Returns true when
    /// it finds the header.
    pub fn scan(&mut self, request: u64, mut bytes: &[u8]) -> bool {
        if std::mem::replace(&mut self.request, request) != request {
            self.line = LineState::BeforeRequest;
        }
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = rest;
            self.line = match (self.line, byte) {
                (LineState::Done, _) => return false,
                (LineState::BeforeRequest, b'\r' | b'\n') => LineState::BeforeRequest,
                (LineState::Matched(0), b'\r' | b'\n') => LineState::Done,
                (_, b'\n') => LineState::Matched(0),
                (LineState::Matched(seen), _) if byte.to_ascii_lowercase() == HEADER_NAME[seen] => {
                    LineState::Matched(seen + 1)
                }
                _ => {
                    let end = memchr::memchr(b'\n', bytes);
                    bytes = &bytes[end.unwrap_or(bytes.len())..];
                    LineState::Other
                }
            };
            if self.line == LineState::Matched(HEADER_NAME.len()) {
                self.line = LineState::Done;
                return true;
            }
        }
        false
    }
}

const HEADER_NAME: &[u8] = b"content-length:";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn content_length_is_found_only_as_a_header_however_the_input_is_split() {
        let heads = [
            (
                "POST / HTTP/1.1\r\nHost: a\r\ncontent-LENGTH: 3\r\n\r\nabc",
                true,
            ),
            ("\r\nPOST / HTTP/1.1\nContent-Length:3\n\n", true),
            (
                "POST / HTTP/1.1\r\nX-Content-Length: 3\r\nContent-Type: a\r\n\r\n",
                false,
            ),
            (
                "POST / HTTP/1.1\r\nHost: a\r\n\r\n13\r\nContent-Length: 3\r\n",
                false,
            ),
        ];
        let mut watch = RequestLengthScanner::default();
        let mut request = 0;
        for (head, expected) in heads {
            for size in 1..=head.len() {
                request += 1;
                let pieces = head.as_bytes().chunks(size);
                let seen = pieces.filter(|piece| watch.scan(request, piece));
                assert_eq!(seen.count(), usize::from(expected), "{head:?} by {size}");
            }
        }
    }
}
