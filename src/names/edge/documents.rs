//! Gets the hashes of a body's pieces, from its Metalink document.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode};
use jiff::Timestamp;
use moka::sync::Cache;
use tokio::time::timeout;

use super::fault::Fault;
use super::source::{SILENCE, read_up_to};
use crate::names::client::{Call, Client, Server};
use crate::names::wire::{PieceList, Resource, Sealed, metalink};

/// An LRU cache of Metalink documents, keyed by their own URL.
pub struct Documents(Cache<Resource, Document>);

/// A Metalink document, stored as received so that it can be served to another edge.
#[derive(Clone)]
pub struct Document {
    /// The signed headers. May be empty, since `list` is verified by the file's own signature.
    pub headers: HeaderMap,
    pub bytes: Bytes,
    list: Arc<PieceList>,
}

impl Documents {
    pub fn new() -> Self {
        Self(crate::names::lru(
            32 << 20,
            |url: &Resource, held: &Document| {
                let fields = held.headers.values().map(|value| 128 + value.len());
                url.target().len() + fields.sum::<usize>() + 2 * held.bytes.len()
            },
        ))
    }

    pub fn held(&self, url: &Resource) -> Option<Document> {
        self.0.get(url)
    }

    /// The piece hashes that match `signed`. Fetches them from `mirror` unless they are cached.
    pub async fn piece_list(
        &self,
        client: &Client,
        mirror: &Server,
        file: &Resource,
        sealed: &Sealed,
    ) -> Result<Arc<PieceList>, Fault> {
        if sealed.pieces.count() == 1 {
            let list = PieceList::new(sealed.pieces, vec![sealed.digest]);
            return list.map(Arc::new).ok_or(Fault::Piece(0));
        }
        let url = file.metalink(&sealed.digest);
        if let Some(held) = self
            .held(&url)
            .filter(|held| *held.list.pieces() == sealed.pieces)
        {
            return Ok(held.list);
        }
        let sending = client.send(mirror, Call::new(Method::GET, url.target()));
        let fetched = timeout(SILENCE, sending).await.map_err(|_| Fault::Slow)??;
        let (head, body) = fetched.response.into_parts();
        if head.status != StatusCode::OK {
            return Err(Fault::Status(head.status));
        }
        let bytes = read_up_to(body, metalink::size_limit(&sealed.pieces)).await?;
        let list = Arc::new(metalink::read(&bytes, sealed.pieces).ok_or(Fault::Metalink)?);
        let own_seal = Sealed::open(&url, head.status, &head.headers, Timestamp::now());
        let document = Document {
            headers: own_seal.map(|sealed| sealed.headers).unwrap_or_default(),
            bytes: bytes.into_boxed_slice().into(),
            list: list.clone(),
        };
        self.0.insert(url, document);
        Ok(list)
    }
}
