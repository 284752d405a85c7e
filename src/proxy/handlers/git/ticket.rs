//! A ticket proves that the upstream let a client download one LFS object.
//!
//! Invariant: it is encrypted, since it holds the upstream's URL and headers for the download, and
//! those may include the origin's credentials. It opens only for the URL that it was made for.

use data_encoding::BASE64URL_NOPAD;
use jiff::Timestamp;
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use crate::proxy::upstream::git::LfsSource;

#[derive(Deserialize, Serialize)]
pub struct LfsTicket {
    /// `None` if the ticket was issued in an outage, for the stored copy only.
    pub source: Option<LfsSource>,
    /// Whether the upstream granted it to a request with no credentials.
    pub is_public: bool,
    pub expires: Timestamp,
}

impl LfsTicket {
    pub fn seal(&self, key: &[u8; 32], url: &str) -> String {
        let nonce: [u8; NONCE_LEN] = rand::random();
        let mut sealed = serde_json::to_vec(self).expect("its keys are strings");
        let unique = Nonce::assume_unique_for_key(nonce);
        (cipher(key).seal_in_place_append_tag(unique, Aad::from(url), &mut sealed))
            .expect("a ticket is far shorter than the cipher's limit");
        BASE64URL_NOPAD.encode(&[&nonce[..], &sealed].concat())
    }

    pub fn open(key: &[u8; 32], url: &str, text: &[u8], now: Timestamp) -> Option<Self> {
        let mut bytes = BASE64URL_NOPAD.decode(text).ok()?;
        let (nonce, sealed) = bytes.split_first_chunk_mut::<NONCE_LEN>()?;
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let json = cipher(key).open_in_place(nonce, Aad::from(url), sealed);
        let ticket: Self = serde_json::from_slice(json.ok()?).ok()?;
        (now < ticket.expires).then_some(ticket)
    }
}

fn cipher(key: &[u8; 32]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&CHACHA20_POLY1305, key).expect("it takes 32 bytes"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ticket_opens_only_with_its_key_for_its_url_and_in_time() {
        let at = |second| Timestamp::from_second(second).unwrap();
        let ticket = LfsTicket {
            source: None,
            is_public: true,
            expires: at(10),
        };
        let text = ticket.seal(&[1; 32], "a");
        let opens = |key, url, now| LfsTicket::open(key, url, text.as_bytes(), at(now)).is_some();
        assert!(opens(&[1; 32], "a", 9));
        assert!(!opens(&[2; 32], "a", 9) && !opens(&[1; 32], "b", 9) && !opens(&[1; 32], "a", 10));
    }
}
