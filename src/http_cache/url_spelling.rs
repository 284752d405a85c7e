//! The ways in which clients spell one URL: with and without percent-encoding.

use percent_encoding::percent_encode_byte;

/// Percent-encodes the bytes that a `Uri` cannot hold, and no others. `None` if there are none.
pub fn escape_refused(text: &[u8]) -> Option<Vec<u8>> {
    // This runs for every request, and without an early exit it is vectorised.
    let is_doubtful = |byte: u8| !byte.is_ascii() | matches!(byte, b'"' | b'<' | b'>' | b'`');
    if !(text.iter()).fold(false, |any, &byte| any | is_doubtful(byte)) {
        return None;
    }
    let (mut escaped, mut is_in_query) = (Vec::new(), false);
    for chunk in text.utf8_chunks() {
        for byte in chunk.valid().bytes() {
            is_in_query |= byte == b'?';
            match (byte, is_in_query) {
                (b'<' | b'>', _) | (b'`', false) | (b'"', true) => {
                    escaped.extend(percent_encode_byte(byte).bytes());
                }
                _ => escaped.push(byte),
            }
        }
        let invalid = chunk.invalid().iter();
        escaped.extend(invalid.flat_map(|&byte| percent_encode_byte(byte).bytes()));
    }
    Some(escaped).filter(|escaped| escaped != text)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_printable_byte_gives_a_valid_uri_once_escaped() {
        for byte in (b'!'..=b'~').chain(0x80..=0xFF) {
            for start in ["/a", "/a?b"] {
                let target = [start.as_bytes(), &[byte]].concat();
                let escaped = escape_refused(&target);
                assert_eq!(escaped.is_some(), http::Uri::try_from(&target[..]).is_err());
                assert!(http::Uri::try_from(escaped.unwrap_or(target)).is_ok());
            }
        }
    }
}
