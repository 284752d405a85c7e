//! Scans a request's raw headers for `Content-Length` as they are read.
//!
//! hyper drops that header when `Transfer-Encoding` is also present, so this is the only way to
//! learn that both were sent. A request that is pipelined behind another is not scanned; hyper then
//! treats it as chunked and closes the connection, as RFC 9112 §6.1 allows.

#[derive(Default)]
pub struct HeadWatch {
    /// How many requests came before the one being scanned.
    request: u64,
    line: Line,
}

/// The scanner's state within the current line.
#[derive(Clone, Copy, Default, PartialEq)]
enum Line {
    #[default]
    BeforeHead,
    /// The line so far matches this many bytes of [`HEADER_NAME`].
    Field(usize),
    Other,
    AfterHead,
}

impl HeadWatch {
    /// Scans the next bytes of the request that follows `request` earlier ones. Returns true when
    /// it finds the header.
    pub fn sees_length(&mut self, request: u64, mut bytes: &[u8]) -> bool {
        if std::mem::replace(&mut self.request, request) != request {
            self.line = Line::BeforeHead;
        }
        while let Some((&byte, rest)) = bytes.split_first() {
            bytes = rest;
            self.line = match (self.line, byte) {
                (Line::AfterHead, _) => return false,
                (Line::BeforeHead, b'\r' | b'\n') => Line::BeforeHead,
                (Line::Field(0), b'\r' | b'\n') => Line::AfterHead,
                (_, b'\n') => Line::Field(0),
                (Line::Field(seen), _) if byte.to_ascii_lowercase() == FIELD[seen] => {
                    Line::Field(seen + 1)
                }
                _ => {
                    let end = memchr::memchr(b'\n', bytes);
                    bytes = &bytes[end.unwrap_or(bytes.len())..];
                    Line::Other
                }
            };
            if self.line == Line::Field(FIELD.len()) {
                self.line = Line::AfterHead;
                return true;
            }
        }
        false
    }
}

const FIELD: &[u8] = b"content-length:";

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_field_is_seen_only_as_a_field_however_the_head_is_cut() {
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
        let mut watch = HeadWatch::default();
        let mut request = 0;
        for (head, expected) in heads {
            for size in 1..=head.len() {
                request += 1;
                let pieces = head.as_bytes().chunks(size);
                let seen = pieces.filter(|piece| watch.sees_length(request, piece));
                assert_eq!(seen.count(), usize::from(expected), "{head:?} by {size}");
            }
        }
    }
}
