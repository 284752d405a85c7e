//! Reads git's pkt-line framing (gitprotocol-common): four hexadecimal digits give a packet's
//! length, themselves included. Lengths below 4 are markers with no payload.

#[derive(Debug, PartialEq)]
pub enum Packet<'a> {
    Flush,
    Delimiter,
    /// Without its line feed.
    Line(&'a str),
}

/// The packets of a request. `None` if it is not all text in pkt-lines.
pub fn packets(mut bytes: &[u8]) -> Option<Vec<Packet<'_>>> {
    let mut packets = Vec::new();
    while !bytes.is_empty() {
        let length = packet_length(bytes.first_chunk()?)?;
        packets.push(match length {
            0 => Packet::Flush,
            1 => Packet::Delimiter,
            _ => {
                let line = str::from_utf8(bytes.get(4..length)?).ok()?;
                Packet::Line(line.strip_suffix('\n').unwrap_or(line))
            }
        });
        bytes = &bytes[length.max(4)..];
    }
    Some(packets)
}

fn packet_length(digits: &[u8; 4]) -> Option<usize> {
    (digits.iter()).try_fold(0, |length, &digit| {
        Some(length * 16 + char::from(digit).to_digit(16)? as usize)
    })
}

/// Follows the response to a fetch, chunk by chunk, to tell whether it succeeded.
#[derive(Default)]
pub struct ResponseScanner {
    /// The current packet's length and the start of its payload, as far as they have arrived.
    start: Vec<u8>,
    /// The rest of the current packet, which is skipped.
    remaining: usize,
    needs_pack: bool,
    has_pack: bool,
    has_packet: bool,
    ends_in_flush: bool,
}

impl ResponseScanner {
    pub fn new(needs_pack: bool) -> Self {
        Self {
            needs_pack,
            ..Self::default()
        }
    }

    /// Returns false if the response reports an error, or is not in pkt-lines.
    pub fn scan(&mut self, mut chunk: &[u8]) -> bool {
        loop {
            let skipped = self.remaining.min(chunk.len());
            self.remaining -= skipped;
            let Some((&byte, rest)) = chunk[skipped..].split_first() else {
                return true;
            };
            chunk = rest;
            self.start.push(byte);
            let Some(digits) = self.start.first_chunk() else {
                continue;
            };
            let Some(length) = packet_length(digits) else {
                return false;
            };
            if self.start.len() < length.min(8) {
                continue;
            }
            match self.start[4..] {
                [ERROR_BAND, ..] | [b'E', b'R', b'R', b' '] => return false,
                [PACK_BAND, _, ..] => self.has_pack = true,
                _ => {}
            }
            (self.has_packet, self.ends_in_flush) = (true, length == 0);
            self.remaining = length.saturating_sub(self.start.len());
            self.start.clear();
        }
    }

    /// A round of negotiation has no pack, and in version 0 no final flush either.
    pub fn is_complete(&self) -> bool {
        let is_between_packets = self.has_packet && self.start.is_empty() && self.remaining == 0;
        is_between_packets
            && if self.has_pack {
                self.ends_in_flush
            } else {
                !self.needs_pack
            }
    }
}

const PACK_BAND: u8 = 1;
const ERROR_BAND: u8 = 3;

#[cfg(test)]
mod tests {
    use super::*;

    fn succeeds(response: &[u8], needs_pack: bool, chunk_len: usize) -> bool {
        let mut scanner = ResponseScanner::new(needs_pack);
        response.chunks(chunk_len).all(|chunk| scanner.scan(chunk)) && scanner.is_complete()
    }

    #[test]
    fn only_a_whole_response_with_no_error_succeeds_however_it_is_split() {
        let whole = b"000dpackfile\n0005\x010007\x02hi000f\x01PACK 0000.0000";
        for chunk_len in 1..whole.len() {
            assert!(succeeds(whole, true, chunk_len));
            assert!(!succeeds(&whole[..chunk_len], true, 3));
            assert!(succeeds(b"0008NAK\n", false, chunk_len));
            for failed in [
                &b"000cERR nope"[..],
                b"0009\x01PACK0007\x03no0000",
                b"<html>",
            ] {
                assert!(!succeeds(failed, false, chunk_len));
            }
        }
    }

    #[test]
    fn a_request_with_a_bad_length_has_no_packets() {
        let expected = [Packet::Line("a"), Packet::Delimiter, Packet::Flush];
        assert_eq!(packets(b"0006a\n00010000").unwrap(), expected);
        for bad in ["000", "0002", "0003", "0009abc", "+005a"] {
            assert_eq!(packets(bad.as_bytes()), None, "{bad}");
        }
    }
}
