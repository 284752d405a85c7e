//! Content from an ordinary HTTP origin.
//!
//! Invariant: only the path and query of a client's request reach the origin, so each URL has one
//! response, which is safe to serve to everyone.

use std::fs::File;
use std::io::Write;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED, LOCATION, VARY};
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode};
use http_body_util::BodyExt;
use jiff::{SignedDuration, Timestamp};
use moka::sync::Cache;
use tokio::task::spawn_blocking;

use super::PublishError;
use super::content::{self, ContentData, PublishedContent};
use crate::egress::Download;
use crate::http_cache::remove_hop_by_hop;
use crate::signed::client::{NameClient, NameRequest, RemoteServer, ServerTrust};
use crate::signed::wire::{Location, PieceLayout, Resource, Sha256Hash};

pub struct PublisherOrigin {
    client: NameClient,
    server: RemoteServer,
    /// Bodies of several pieces, cached because requests for their ranges and Metalink document
    /// will follow. The latest version of each target is also stored under `None`.
    spooled: Cache<(String, Option<Sha256Hash>), PublishedContent>,
}

impl PublisherOrigin {
    pub fn new(client: NameClient, location: Location) -> Self {
        // In KiB. The minimum weight bounds the number of open files.
        let weight = |_: &_, cached: &PublishedContent| {
            (cached.hashes.size() >> 10).clamp(1 << 15, 1 << 22) as usize
        };
        Self {
            client,
            server: ServerTrust::Operator.server_at(location),
            spooled: crate::signed::lru(1 << 24, weight),
        }
    }

    /// Fetches from the origin, unless `version` was current recently and is still cached.
    pub async fn get(
        &self,
        resource: &Resource,
        version: Option<Sha256Hash>,
    ) -> Result<PublishedContent, PublishError> {
        let now = Timestamp::now();
        let key = |version| (resource.target().to_owned(), version);
        if let Some(cached) = version.and_then(|version| self.spooled.get(&key(Some(version))))
            && now.duration_since(cached.version) < RESUMABLE_FOR
        {
            return Ok(cached);
        }
        let content = self
            .fetch(resource, self.spooled.get(&key(None)), now)
            .await?;
        if let ContentData::File(_) = content.data {
            self.spooled
                .insert(key(Some(content.hashes.whole)), content.clone());
            self.spooled.insert(key(None), content.clone());
        }
        Ok(content)
    }

    async fn fetch(
        &self,
        resource: &Resource,
        cached: Option<PublishedContent>,
        version: Timestamp,
    ) -> Result<PublishedContent, PublishError> {
        let mut call = NameRequest::new(Method::GET, resource.target());
        if let Some((name, value)) = cached
            .as_ref()
            .and_then(|cached| conditional_header(&cached.headers))
        {
            call = call.header(name, value);
        }
        let (mut head, body) = self
            .client
            .send(&self.server, call)
            .await?
            .response
            .into_parts();
        match (head.status, cached) {
            (StatusCode::NOT_MODIFIED, Some(cached)) => {
                return Ok(PublishedContent { version, ..cached });
            }
            (StatusCode::NOT_MODIFIED | StatusCode::PARTIAL_CONTENT, _) => {
                return Err(format!("the origin sent an unexpected {}", head.status).into());
            }
            _ => {}
        }
        remove_hop_by_hop(&mut head.headers);
        head.headers.remove(VARY);
        if let Some(relative) = head
            .headers
            .get(LOCATION)
            .and_then(|url| self.relative_redirect(url))
        {
            head.headers.insert(LOCATION, relative);
        }
        Ok(PublishedContent {
            headers: head.headers,
            ..receive(head.status, body, version).await?
        })
    }

    /// Makes a redirect to the origin's own address relative, so that the client stays on the name.
    fn relative_redirect(&self, url: &HeaderValue) -> Option<HeaderValue> {
        let (url, origin) = (url.to_str().ok()?, &self.server.location);
        let path = (url.strip_prefix(origin.as_str())).or(url.strip_prefix(origin.base_path()))?;
        let stays = path.starts_with('/') && !path.starts_with("//");
        stays.then(|| path.parse().ok())?
    }
}

/// The conditional header that revalidates these exact bytes, if the origin sent a validator.
fn conditional_header(headers: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
    if let Some(tag) = headers.get(ETAG) {
        return Some((IF_NONE_MATCH, tag.clone()));
    }
    // RFC 9110 §8.8.2.2: a date is a weak validator if the file changed in the second it was sent.
    let modified = headers.get(LAST_MODIFIED)?;
    (modified != headers.get(DATE)?).then(|| (IF_MODIFIED_SINCE, modified.clone()))
}

/// Reads the whole body, because its digest is sent before it. Large bodies are spooled to disk.
async fn receive(
    status: StatusCode,
    mut body: Download,
    version: Timestamp,
) -> Result<PublishedContent, PublishError> {
    let mut spool: Option<Arc<File>> = None;
    let mut size = 0;
    loop {
        let batch = next_batch(&mut body).await?;
        let is_last = batch.len() as u64 <= PieceLayout::DEFAULT_LENGTH;
        let file = match &spool {
            None if is_last => return Ok(PublishedContent::in_memory(status, batch, version)),
            None => spool
                .insert(Arc::new(spawn_blocking(tempfile::tempfile).await??))
                .clone(),
            Some(file) => file.clone(),
        };
        size += batch.len() as u64;
        if size > MAX_SPOOL_SIZE {
            return Err(format!("the origin sent more than {} GiB", MAX_SPOOL_SIZE >> 30).into());
        }
        let writer = file.clone();
        spawn_blocking(move || (&*writer).write_all(&batch)).await??;
        if is_last {
            let reader = file.clone();
            return Ok(PublishedContent {
                status,
                headers: HeaderMap::new(),
                hashes: Arc::new(spawn_blocking(move || content::hash(&reader, size)).await??),
                data: ContentData::File(file),
                version,
            });
        }
    }
}

/// Reads more than one piece's worth of bytes, unless the body ends first.
async fn next_batch(body: &mut Download) -> Result<Bytes, PublishError> {
    let mut batch = Vec::new();
    while batch.len() as u64 <= PieceLayout::DEFAULT_LENGTH
        && let Some(frame) = body.frame().await
    {
        batch.extend_from_slice(&frame?.into_data().unwrap_or_default());
    }
    Ok(batch.into())
}

const RESUMABLE_FOR: SignedDuration = SignedDuration::from_mins(10);
const MAX_SPOOL_SIZE: u64 = 64 << 30;
