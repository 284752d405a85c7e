//! Decides whether the store can answer a request, and if not, what is missing.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{Method, request};

use crate::http_cache::{self, ResponseKind, Reuse, StoredResponse, ValidationReason};
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::Forward;
use crate::store::{Coverage, Object};

/// An object, with its head as it was when it was found.
#[derive(Clone)]
pub struct Found {
    pub object: Arc<Object>,
    pub head: Arc<StoredResponse>,
}

pub struct Hit {
    pub found: Found,
    pub answer: ResponseKind,
    pub now: SystemTime,
    pub age: Duration,
    pub needs_refresh: bool,
    /// Whether some of its bytes are still coming, by another client's fetch.
    pub is_arriving: bool,
}

#[derive(Clone)]
pub enum Miss {
    Absent,
    /// Only other variants are held. This is one of them.
    OtherVariant(Arc<StoredResponse>),
    Unconfirmed(Found, ValidationReason),
    /// Bytes are missing: first these, if they can be fetched by themselves.
    Partial(Found, Option<Range<u64>>),
}

pub fn find(ctx: &RequestContext) -> Result<Hit, Miss> {
    let variants = ctx.proxy.store.variants(&ctx.key).ok_or(Miss::Absent)?;
    find_among(ctx, &variants)
}

pub fn find_among(ctx: &RequestContext, objects: &[Arc<Object>]) -> Result<Hit, Miss> {
    let mut found = select(ctx, objects)?;
    let (now, cluster) = (SystemTime::now(), ctx.proxy.peers.cluster.as_ref());
    if cluster.is_some_and(|cluster| cluster.may_have_missed_purge(found.head.response_time(), now))
    {
        found.head = found.head.invalidated().into();
    }
    let (age, needs_refresh) = match http_cache::reuse(&found.head, &ctx.request.headers, now) {
        Reuse::Serve { age } => (age, false),
        Reuse::ServeWhileRevalidating { age } => (age, true),
        Reuse::Validate(reason) => return Err(Miss::Unconfirmed(found, reason)),
    };
    let (answer, is_arriving) = found.answer(ctx, now)?;
    Ok(Hit {
        found,
        answer,
        now,
        age,
        needs_refresh,
        is_arriving,
    })
}

/// The most recent variant that suits the request (RFC 9111 §4.1).
fn select(ctx: &RequestContext, objects: &[Arc<Object>]) -> Result<Found, Miss> {
    let allowed = || {
        objects
            .iter()
            .filter(|object| object.allowed_clients.includes(ctx.principal.address))
    };
    let suitable = allowed()
        .map(|object| (object, object.head()))
        .filter(|(_, head)| head.matches(&ctx.request.headers))
        .max_by_key(|(_, head)| head.recency());
    match (suitable, allowed().next_back()) {
        (Some((object, head)), _) => Ok(Found {
            object: object.clone(),
            head,
        }),
        (None, Some(other)) => Err(Miss::OtherVariant(other.head())),
        (None, None) => Err(Miss::Absent),
    }
}

impl Found {
    /// What the request should be sent, and whether some of those bytes are still arriving.
    pub fn answer(
        &self,
        ctx: &RequestContext,
        now: SystemTime,
    ) -> Result<(ResponseKind, bool), Miss> {
        let answer = ctx.answer(&self.head, now);
        let coverage = match (&answer, self.range_of(&answer, &ctx.request)) {
            (ResponseKind::MultiRange(multipart), _) => {
                let mut coverages = multipart
                    .parts
                    .iter()
                    .map(|(_, range)| self.object.coverage(range.clone()));
                if !coverages.all(|coverage| matches!(coverage, Coverage::Held)) {
                    return Err(Miss::Partial(self.clone(), None));
                }
                Coverage::Held
            }
            (_, Some(range)) => self.object.coverage(range),
            (_, None) => Coverage::Held,
        };
        match coverage {
            Coverage::Held => Ok((answer, false)),
            Coverage::Arriving => Ok((answer, true)),
            Coverage::Gap(gap) => {
                let gap = self.object.is_resumable().then_some(gap);
                Err(Miss::Partial(self.clone(), gap))
            }
        }
    }

    /// The bytes that make up the answer's body, if it has one that is a single range.
    pub fn range_of(&self, answer: &ResponseKind, request: &request::Parts) -> Option<Range<u64>> {
        let range = match answer {
            ResponseKind::Full => 0..self.head.length().unwrap_or(u64::MAX),
            ResponseKind::SingleRange(range) => range.clone(),
            _ => return None,
        };
        (request.method != Method::HEAD && !range.is_empty()).then_some(range)
    }
}

impl Miss {
    pub fn forward(&self) -> Forward {
        match self {
            Self::Absent => Forward::UriMiss,
            Self::OtherVariant(_) => Forward::VaryMiss,
            Self::Unconfirmed(_, reason) if reason.is_about_request() => Forward::Request,
            Self::Unconfirmed(..) => Forward::Stale,
            Self::Partial(..) => Forward::Partial,
        }
    }
}
