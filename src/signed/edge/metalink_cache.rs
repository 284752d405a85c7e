//! Gets the hashes of a body's pieces, from its Metalink document.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use jiff::Timestamp;
use moka::sync::Cache;
use tokio::time::timeout;

use super::error::MirrorError;
use super::mirror_body::{READ_TIMEOUT, read_up_to};
use crate::signed::client::{NameClient, NameRequest, RemoteServer};
use crate::signed::wire::{PieceList, Resource, SignedHead, metalink};

/// An LRU cache of Metalink documents, keyed by their own URL.
pub struct MetalinkCache(Cache<Resource, MetalinkDocument>);

/// A Metalink document, stored as received so that it can be served to another edge.
#[derive(Clone)]
pub struct MetalinkDocument {
    /// The signed headers. May be empty, since `list` is verified by the file's own signature.
    pub headers: HeaderMap,
    pub bytes: Bytes,
    list: Arc<PieceList>,
}

impl MetalinkCache {
    pub fn new() -> Self {
        Self(crate::signed::lru(
            32 << 20,
            |url: &Resource, cached: &MetalinkDocument| {
                let fields = cached.headers.values().map(|value| 128 + value.len());
                url.target().len() + fields.sum::<usize>() + 2 * cached.bytes.len()
            },
        ))
    }

    pub fn get(&self, url: &Resource) -> Option<MetalinkDocument> {
        self.0.get(url)
    }

    /// The piece hashes that match `signed`. Fetches them from `mirror` unless they are cached.
    pub async fn piece_list(
        &self,
        client: &NameClient,
        mirror: &RemoteServer,
        file: &Resource,
        signed: &SignedHead,
    ) -> Result<Arc<PieceList>, MirrorError> {
        if signed.pieces.count() == 1 {
            let list = PieceList::new(signed.pieces, vec![signed.digest]);
            return list.map(Arc::new).ok_or(MirrorError::Piece(0));
        }
        let url = file.metalink(&signed.digest);
        if let Some(cached) = self
            .get(&url)
            .filter(|cached| *cached.list.pieces() == signed.pieces)
        {
            return Ok(cached.list);
        }
        let sending = client.send(mirror, NameRequest::new(Method::GET, url.target()));
        let fetched = timeout(READ_TIMEOUT, sending)
            .await
            .map_err(|_| MirrorError::Timeout)??;
        let (head, body) = fetched.response.into_parts();
        if head.status != StatusCode::OK {
            return Err(MirrorError::Status(head.status));
        }
        let bytes = read_up_to(body, metalink::size_limit(&signed.pieces)).await?;
        let list = Arc::new(metalink::read(&bytes, signed.pieces).ok_or(MirrorError::Metalink)?);
        let own_signature = SignedHead::verify(&url, head.status, &head.headers, Timestamp::now());
        let document = MetalinkDocument {
            headers: own_signature
                .map(|signed| signed.headers)
                .unwrap_or_default(),
            bytes: bytes.into_boxed_slice().into(),
            list: list.clone(),
        };
        self.0.insert(url, document);
        Ok(list)
    }
}
