//! Rescues a slow reader of a response that has no strong validator, once the bytes that it
//! needs are gone.
//!
//! The response is fetched again, and used only if it begins with just what the client has had.
//! So the client still ends up with one body that the origin sent.

use std::sync::Arc;

use bytes::Bytes;
use http::StatusCode;
use http::header::{CONTENT_ENCODING, ETAG, LAST_MODIFIED};
use xxhash_rust::xxh3::Xxh3Default;

use super::gap;
use super::inbound::Inbound;
use super::lookup::Found;
use super::status::Forward;
use super::upstream;
use super::visit::Visit;
use crate::rules::{self, ContentRange};
use crate::store::{Failure, Source};

/// A digest of what a client has been sent.
pub struct Proof {
    start: u64,
    end: u64,
    digest: Xxh3Default,
}

impl Proof {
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

pub struct CatchUp {
    source: Source,
    position: u64,
    end: u64,
}

impl CatchUp {
    /// For the bytes from the end of `proof` to `end`. `None` if the origin now sends others.
    pub async fn start(
        visit: &Visit,
        found: &Found,
        proof: Proof,
        end: u64,
    ) -> Result<Option<Self>, Failure> {
        let is_whole = proof.start == 0 && found.object.length().is_none_or(|length| end >= length);
        let wanted = proof.start..if is_whole { u64::MAX } else { end };
        let mut outbound = gap::request(visit, &found.head, &wanted);
        outbound.may_ask_caches = false;
        let inbound = upstream::send(outbound, visit).await;
        let inbound = inbound.map_err(|error| Arc::new(error) as Failure)?;
        inbound.tab.blame(Forward::Partial.as_str());
        let Some(position) = start_of(visit, found, &inbound).filter(|&at| at <= proof.start)
        else {
            return Ok(None);
        };
        let mut catch_up = Self {
            source: Source::new(inbound.body),
            position,
            end: proof.start,
        };
        while catch_up.next().await?.is_some() {}
        catch_up.end = proof.end;
        let mut again = Proof::new(proof.start);
        while let Some(data) = catch_up.next().await? {
            again.add(&data);
        }
        // With no length promised, the new response decides where the body ends.
        catch_up.end = found
            .head
            .length()
            .map_or(u64::MAX, |length| end.min(length));
        let is_same =
            again.end == proof.end && again.digest.digest128() == proof.digest.digest128();
        Ok(is_same.then_some(catch_up))
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.position >= self.end || !self.source.has_more().await? {
            return Ok(None);
        }
        let data = self.source.take(self.end - self.position);
        self.position += data.len() as u64;
        Ok(Some(data))
    }
}

/// Where the response's body starts, if its head says all that the client has been told.
fn start_of(visit: &Visit, found: &Found, inbound: &Inbound) -> Option<u64> {
    let (old, new) = (&found.head, rules::storable(&inbound.exchange(visit)).ok()?);
    let mut names = [ETAG, LAST_MODIFIED, CONTENT_ENCODING].into_iter();
    let agrees = new.status() == old.status()
        && old
            .length()
            .zip(new.length())
            .is_none_or(|(old, new)| old == new)
        && names.all(|name| new.header(&name) == old.header(&name));
    match inbound.head.status {
        StatusCode::PARTIAL_CONTENT => Some(ContentRange::of(&inbound.head)?.range.start),
        _ => Some(0),
    }
    .filter(|_| agrees)
}
