//! The ways in which clients spell one URL: with and without percent-encoding.

use percent_encoding::utf8_percent_encode;
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode_byte};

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

/// What a browser sends for a URL that a person has typed (WHATWG URL Standard, §1.3).
pub fn as_browser_sends(url: &str) -> String {
    const IN_BOTH: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>');
    const IN_PATH: &AsciiSet = &IN_BOTH.add(b'`').add(b'{').add(b'}');
    const IN_QUERY: &AsciiSet = &IN_BOTH.add(b'\'');
    let (path, query) = url.split_at(url.find('?').unwrap_or(url.len()));
    let encoded = utf8_percent_encode(path, IN_PATH).chain(utf8_percent_encode(query, IN_QUERY));
    encoded.collect()
}

/// The usual spellings of a URL, without duplicates. The cache keeps them apart, since an origin
/// may, but a purge should find them all.
pub fn spellings(url: &str) -> Vec<String> {
    let encoded = as_browser_sends(url);
    let is_never_a_delimiter =
        |decoded: &str| (decoded.chars()).all(|it| !it.is_ascii() || "\"<>`{}".contains(it));
    let decoded = map_escapes(&encoded, |escapes| {
        let decoded = percent_decode_str(escapes).decode_utf8().ok();
        let decoded = decoded.filter(|decoded| is_never_a_delimiter(decoded));
        decoded.map_or_else(|| escapes.to_owned(), String::from)
    });
    let as_stored = |url: &str| match escape_refused(url.as_bytes()) {
        Some(escaped) => String::from_utf8_lossy(&escaped).replace(' ', "%20"),
        None => url.replace(' ', "%20"),
    };
    let mut all = vec![
        as_stored(url),
        as_stored(&decoded),
        map_escapes(&encoded, str::to_ascii_uppercase),
        // As curl writes them.
        map_escapes(&encoded, str::to_ascii_lowercase),
        encoded,
    ];
    all.sort();
    all.dedup();
    all
}

/// Replaces each run of `%XX` that spells one character, or one byte of no character.
fn map_escapes(url: &str, replace: impl Fn(&str) -> String) -> String {
    let byte_at = |text: &str, index: usize| {
        let digits = text.get(3 * index..3 * index + 3)?.strip_prefix('%')?;
        let is_hex = digits.bytes().all(|digit| digit.is_ascii_hexdigit());
        u8::from_str_radix(digits, 16).ok().filter(|_| is_hex)
    };
    let (mut mapped, mut rest) = (String::new(), url);
    while let Some(character) = rest.chars().next() {
        if byte_at(rest, 0).is_none() {
            mapped.push(character);
            rest = &rest[character.len_utf8()..];
            continue;
        }
        let continues = |&index: &usize| matches!(byte_at(rest, index), Some(0x80..=0xBF));
        let (escapes, after) = rest.split_at(3 + 3 * (1..4).take_while(continues).count());
        mapped += &replace(escapes);
        rest = after;
    }
    mapped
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

    #[test]
    fn each_spelling_leads_to_the_others_and_delimiters_stay_encoded() {
        let all = ["/%C3%A9%2F", "/%c3%a9%2f", "/é%2F"];
        assert_eq!(spellings("/é%2F"), all);
        assert_eq!(spellings("/%C3%A9%2F"), all);
        assert_eq!(spellings("/a b%"), ["/a%20b%"]);
        assert_eq!(spellings("/'?'"), ["/'?%27", "/'?'"]);
    }
}
