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

use super::Failure;
use super::content::{self, Content, Data};
use crate::egress::Download;
use crate::names::client::{Call, Client, Server, Trust};
use crate::names::wire::{Digest, Location, Pieces, Resource};
use crate::rules::remove_hop_by_hop;

pub struct Origin {
    client: Client,
    server: Server,
    /// Bodies of several pieces, cached because requests for their ranges and Metalink document
    /// will follow. The latest version of each target is also stored under `None`.
    spooled: Cache<(String, Option<Digest>), Content>,
}

impl Origin {
    pub fn new(client: Client, location: Location) -> Self {
        // In KiB. The minimum weight bounds the number of open files.
        let weight =
            |_: &_, held: &Content| (held.hashes.size() >> 10).clamp(1 << 15, 1 << 22) as usize;
        Self {
            client,
            server: Trust::Operator.of(location),
            spooled: crate::names::lru(1 << 24, weight),
        }
    }

    /// Fetches from the origin, unless `version` was current recently and is still cached.
    pub async fn get(
        &self,
        resource: &Resource,
        version: Option<Digest>,
    ) -> Result<Content, Failure> {
        let now = Timestamp::now();
        let key = |version| (resource.target().to_owned(), version);
        if let Some(held) = version.and_then(|version| self.spooled.get(&key(Some(version))))
            && now.duration_since(held.version) < RESUMABLE_FOR
        {
            return Ok(held);
        }
        let content = self
            .fetch(resource, self.spooled.get(&key(None)), now)
            .await?;
        if let Data::File(_) = content.data {
            self.spooled
                .insert(key(Some(content.hashes.whole)), content.clone());
            self.spooled.insert(key(None), content.clone());
        }
        Ok(content)
    }

    async fn fetch(
        &self,
        resource: &Resource,
        held: Option<Content>,
        version: Timestamp,
    ) -> Result<Content, Failure> {
        let mut call = Call::new(Method::GET, resource.target());
        if let Some((name, value)) = held.as_ref().and_then(|held| condition(&held.headers)) {
            call = call.header(name, value);
        }
        let (mut head, body) = self
            .client
            .send(&self.server, call)
            .await?
            .response
            .into_parts();
        match (head.status, held) {
            (StatusCode::NOT_MODIFIED, Some(held)) => return Ok(Content { version, ..held }),
            (StatusCode::NOT_MODIFIED | StatusCode::PARTIAL_CONTENT, _) => {
                return Err(format!("the origin sent an unexpected {}", head.status).into());
            }
            _ => {}
        }
        remove_hop_by_hop(&mut head.headers);
        head.headers.remove(VARY);
        if let Some(inward) = head
            .headers
            .get(LOCATION)
            .and_then(|url| self.within_name(url))
        {
            head.headers.insert(LOCATION, inward);
        }
        Ok(Content {
            headers: head.headers,
            ..receive(head.status, body, version).await?
        })
    }

    /// Makes a redirect to the origin's own address relative, so that the client stays on the name.
    fn within_name(&self, url: &HeaderValue) -> Option<HeaderValue> {
        let (url, origin) = (url.to_str().ok()?, &self.server.location);
        let path = (url.strip_prefix(origin.as_str())).or(url.strip_prefix(origin.base_path()))?;
        let stays = path.starts_with('/') && !path.starts_with("//");
        stays.then(|| path.parse().ok())?
    }
}

/// The conditional header that revalidates these exact bytes, if the origin sent a validator.
fn condition(headers: &HeaderMap) -> Option<(HeaderName, HeaderValue)> {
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
) -> Result<Content, Failure> {
    let mut spool: Option<Arc<File>> = None;
    let mut size = 0;
    loop {
        let batch = next_batch(&mut body).await?;
        let is_last = batch.len() as u64 <= Pieces::USUAL_LENGTH;
        let file = match &spool {
            None if is_last => return Ok(Content::in_memory(status, batch, version)),
            None => spool
                .insert(Arc::new(spawn_blocking(tempfile::tempfile).await??))
                .clone(),
            Some(file) => file.clone(),
        };
        size += batch.len() as u64;
        if size > LARGEST_SPOOL {
            return Err(format!("the origin sent more than {} GiB", LARGEST_SPOOL >> 30).into());
        }
        let writer = file.clone();
        spawn_blocking(move || (&*writer).write_all(&batch)).await??;
        if is_last {
            let reader = file.clone();
            return Ok(Content {
                status,
                headers: HeaderMap::new(),
                hashes: Arc::new(spawn_blocking(move || content::hash(&reader, size)).await??),
                data: Data::File(file),
                version,
            });
        }
    }
}

/// Reads more than one piece's worth of bytes, unless the body ends first.
async fn next_batch(body: &mut Download) -> Result<Bytes, Failure> {
    let mut batch = Vec::new();
    while batch.len() as u64 <= Pieces::USUAL_LENGTH
        && let Some(frame) = body.frame().await
    {
        batch.extend_from_slice(&frame?.into_data().unwrap_or_default());
    }
    Ok(batch.into())
}

const RESUMABLE_FOR: SignedDuration = SignedDuration::from_mins(10);
const LARGEST_SPOOL: u64 = 64 << 30;
