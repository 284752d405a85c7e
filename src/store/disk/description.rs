//! What each slice file says about the response that it is part of.
//!
//! In order: the key's SHA-256, one byte for the audience, the length of the URL in 4 bytes, the
//! URL, and the head. The URL is cut at its query, where signed URLs carry credentials.

use std::sync::Arc;

use bytes::Bytes;

use super::name::Groups;
use crate::egress::Audience;
use crate::rules::{Key, Stored};
use crate::store::items;

pub struct Description {
    digest: [u8; 32],
    url: String,
    pub audience: Audience,
    pub head: Arc<Stored>,
}

impl Description {
    pub fn new(key: &Key, audience: Audience, head: Arc<Stored>) -> Self {
        let url = key.as_str().split_inclusive('?').next().unwrap_or_default();
        Self {
            digest: items::digest(key),
            url: url.to_owned(),
            audience,
            head,
        }
    }

    pub fn is_of(&self, key: &Key) -> bool {
        self.digest == items::digest(key)
    }

    /// Whether its key could start with `prefix`. What a query held is not known.
    pub fn may_start_with(&self, prefix: &str) -> bool {
        self.url.starts_with(prefix) || (self.url.ends_with('?') && prefix.starts_with(&self.url))
    }

    pub fn groups(&self) -> Groups {
        Groups::of(self.head.groups().iter().map(|name| &**name))
    }

    pub fn encode(&self) -> Bytes {
        let length = (self.url.len() as u32).to_le_bytes();
        let (audience, head) = ([self.audience.to_byte()], self.head.to_bytes());
        [
            &self.digest[..],
            &audience,
            &length,
            self.url.as_bytes(),
            &head,
        ]
        .concat()
        .into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (digest, rest) = bytes.split_first_chunk()?;
        let (audience, rest) = rest.split_first()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (url, head) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        Some(Self {
            digest: *digest,
            url: str::from_utf8(url).ok()?.to_owned(),
            audience: Audience::from_byte(*audience)?,
            head: Stored::from_bytes(head)?.into(),
        })
    }
}
