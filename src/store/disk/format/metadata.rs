//! What each slice file says about the response that it is part of.
//!
//! In order: the key's SHA-256, one byte for the allowed clients, the length of the URL in 4 bytes, the
//! URL, and the head. The URL is cut at its query, where signed URLs carry credentials.

use std::sync::Arc;

use bytes::Bytes;

use super::file_name::Groups;
use crate::destination_guard::AllowedClients;
use crate::http_cache::{CacheKey, StoredResponse};
use crate::store::policy_items;

pub struct Metadata {
    digest: [u8; 32],
    /// The cache key, up to and including any `?`.
    pub url: String,
    pub allowed_clients: AllowedClients,
    pub head: Arc<StoredResponse>,
}

impl Metadata {
    pub fn new(key: &CacheKey, allowed_clients: AllowedClients, head: Arc<StoredResponse>) -> Self {
        let url = key.as_str().split_inclusive('?').next().unwrap_or_default();
        Self {
            digest: policy_items::digest(key),
            url: url.to_owned(),
            allowed_clients,
            head,
        }
    }

    pub fn is_of(&self, key: &CacheKey) -> bool {
        self.digest == policy_items::digest(key)
    }

    pub fn groups(&self) -> Groups {
        Groups::of(self.head.groups().iter().map(|name| &**name))
    }

    pub fn encode(&self) -> Bytes {
        let length = (self.url.len() as u32).to_le_bytes();
        let (allowed_clients, head) = ([self.allowed_clients.to_byte()], self.head.to_bytes());
        [
            &self.digest[..],
            &allowed_clients,
            &length,
            self.url.as_bytes(),
            &head,
        ]
        .concat()
        .into()
    }

    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (digest, rest) = bytes.split_first_chunk()?;
        let (allowed_clients, rest) = rest.split_first()?;
        let (length, rest) = rest.split_first_chunk()?;
        let (url, head) = rest.split_at_checked(u32::from_le_bytes(*length) as usize)?;
        Some(Self {
            digest: *digest,
            url: str::from_utf8(url).ok()?.to_owned(),
            allowed_clients: AllowedClients::from_byte(*allowed_clients)?,
            head: StoredResponse::from_bytes(head)?.into(),
        })
    }
}
