//! Fetches a response again for a slow reader whose next bytes are gone, where no strong validator
//! allows a range request.
//!
//! The new response is used only if it begins with exactly the bytes that the client has been sent,
//! so the client still gets one body that the origin sent.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, ETAG, LAST_MODIFIED};
use xxhash_rust::xxh3::Xxh3Default;

use super::lookup::Found;
use super::range_fetch;
use crate::http_cache::{self, ContentRange};
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::Forward;
use crate::proxy::upstream;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{BodyError, BodyReader};

/// A digest of what a client has been sent.
pub struct SentDigest {
    start: u64,
    end: u64,
    digest: Xxh3Default,
}

impl SentDigest {
    pub fn new(start: u64) -> Self {
        Self {
            start,
            end: start,
            digest: Xxh3Default::new(),
        }
    }

    pub fn add(&mut self, data: &[u8]) {
        self.digest.update(data);
        self.end += data.len() as u64;
    }
}

pub struct Refetch {
    source: BodyReader,
    position: u64,
    end: u64,
}

impl Refetch {
    /// Continues from the end of `sent` up to `end`. `None` if the origin now sends other bytes.
    pub async fn start(
        ctx: &RequestContext,
        found: &Found,
        sent: SentDigest,
        end: u64,
    ) -> Result<Option<Self>, BodyError> {
        let is_whole = sent.start == 0 && found.object.length().is_none_or(|length| end >= length);
        let wanted = sent.start..if is_whole { u64::MAX } else { end };
        let mut request = range_fetch::request(ctx, &found.head, &wanted);
        request.may_ask_caches = false;
        let response = upstream::send(request, ctx).await;
        let response = response.map_err(|error| Arc::new(error) as BodyError)?;
        response.usage.set_miss_reason(Forward::Partial.as_str());
        let Some(position) = start_of(ctx, found, &response).filter(|&at| at <= sent.start) else {
            return Ok(None);
        };
        let mut refetch = Self {
            source: BodyReader::new(response.body),
            position,
            end: sent.start,
        };
        while refetch.next().await?.is_some() {}
        refetch.end = sent.end;
        let mut again = SentDigest::new(sent.start);
        while let Some(data) = refetch.next().await? {
            again.add(&data);
        }
        // With no length promised, the new response decides where the body ends.
        refetch.end = found
            .head
            .length()
            .map_or(u64::MAX, |length| end.min(length));
        let is_same = again.end == sent.end && again.digest.digest128() == sent.digest.digest128();
        Ok(is_same.then_some(refetch))
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        if self.position >= self.end || !self.source.has_more().await? {
            return Ok(None);
        }
        let data = self.source.take(self.end - self.position);
        self.position += data.len() as u64;
        Ok(Some(data))
    }
}

/// Where the response's body starts, if its headers agree with those that the client was sent.
fn start_of(ctx: &RequestContext, found: &Found, response: &UpstreamResponse) -> Option<u64> {
    let (old, new) = (
        &found.head,
        http_cache::storable(&response.exchange(ctx)).ok()?,
    );
    let mut names = [ETAG, LAST_MODIFIED, CONTENT_ENCODING].into_iter();
    let agrees = new.status() == old.status()
        && old
            .length()
            .zip(new.length())
            .is_none_or(|(old, new)| old == new)
        && names.all(|name| new.header(&name) == old.header(&name));
    match response.head.status {
        StatusCode::PARTIAL_CONTENT => {
            Some(ContentRange::from_response(&response.head)?.range.start)
        }
        _ => Some(0),
    }
    .filter(|_| agrees)
}
