//! Finds what the cache has for a request, in memory or on disk, and names the resulting state.

use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{Method, request};
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;

use crate::http_cache::{
    self, BypassReason, ResponseKind, Reuse, StoredResponse, ValidationReason,
};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::stripe;
use crate::proxy::telemetry::cache_status::Forward;
use crate::store::{Coverage, Object, ObjectRef};

pub enum Lookup {
    /// The response may be used, and its bytes are stored or arriving.
    Hit(Hit),
    /// The origin must confirm the response first.
    Stale(Stale),
    /// The response may be used, and its missing bytes can be fetched as ranges.
    Partial(Found),
    Miss(Miss),
    /// The request cannot be answered from a cache.
    Pass(Box<PassRequest>),
}

/// How a state ends.
pub enum Next {
    Reply(Reply),
    /// Another request has changed what is cached, or the cached response has proved unusable.
    Restart(Lookup),
}

/// An object, with its headers as they were when it was found.
#[derive(Clone)]
pub struct Found {
    pub object: Arc<Object>,
    pub head: Arc<StoredResponse>,
}

pub struct Hit {
    pub found: Found,
    pub kind: ResponseKind,
    pub now: SystemTime,
    pub age: Duration,
    pub needs_refresh: bool,
    /// Whether some of its bytes are still coming, by another client's fetch.
    pub is_arriving: bool,
}

pub struct Stale {
    pub found: Found,
    pub reason: ValidationReason,
}

pub enum Miss {
    Absent,
    /// Only other variants are stored. This is one of them.
    OtherVariant(Arc<StoredResponse>),
    /// Bytes are missing, and cannot be fetched by themselves.
    Incomplete(Arc<Object>),
    /// The origin's answer about the stored response has shown it to be of no use.
    Unusable(Forward),
}

pub struct PassRequest {
    pub reason: BypassReason,
    pub body: Incoming,
    pub upgrade: Option<OnUpgrade>,
}

/// Looks in both tiers. An object that is only on disk stays in the index while its reference lives.
pub async fn find(ctx: &RequestContext) -> (Lookup, Vec<ObjectRef>) {
    let (store, lookup) = (&ctx.proxy.store, in_memory(ctx));
    if matches!(lookup, Lookup::Hit(_)) || !store.has_disk() {
        return (lookup, Vec::new());
    }
    if matches!(lookup, Lookup::Miss(Miss::Absent))
        && let Some((object, object_ref)) =
            store.load_from_page_cache(&ctx.key, ctx.route().price_key, ctx.takes_files())
    {
        let lookup = among(ctx, &[object]);
        if object_ref.is_some() || matches!(&lookup, Lookup::Hit(hit) if !hit.needs_refresh) {
            return (lookup, object_ref.into_iter().collect());
        }
    }
    let on_disk = Box::pin(store.load_from_disk(&ctx.key, ctx.route().price_key)).await;
    match on_disk.is_empty() {
        true => (lookup, on_disk),
        false => (in_memory(ctx), on_disk),
    }
}

/// Looks only at the objects whose headers are in memory.
pub fn in_memory(ctx: &RequestContext) -> Lookup {
    match ctx.proxy.store.variants(&ctx.key) {
        Some(variants) => among(ctx, &variants),
        None => Lookup::Miss(Miss::Absent),
    }
}

pub fn among(ctx: &RequestContext, variants: &[Arc<Object>]) -> Lookup {
    let mut found = match select(ctx, variants) {
        Ok(found) => found,
        Err(miss) => return Lookup::Miss(miss),
    };
    let (now, cluster) = (SystemTime::now(), ctx.proxy.peers.cluster.as_ref());
    if cluster.is_some_and(|it| it.may_have_missed_purge(found.head.response_time(), now))
        || (ctx.rule.as_ref()).is_some_and(|rule| rule.distrusts(&found.head))
    {
        found.head = found.head.invalidated().into();
    }
    let (age, needs_refresh) = match http_cache::reuse(&found.head, &ctx.request.headers, now) {
        Reuse::Serve { age } => (age, false),
        Reuse::ServeWhileRevalidating { age } => (age, true),
        Reuse::Validate(reason) => return Lookup::Stale(Stale { found, reason }),
    };
    let kind = found.response_kind(ctx, now);
    match found.coverage(&kind, &ctx.request) {
        Coverage::Missing if found.can_complete(&kind, &ctx.request) => Lookup::Partial(found),
        Coverage::Missing => Lookup::Miss(Miss::Incomplete(found.object)),
        coverage => Lookup::Hit(Hit {
            found,
            kind,
            now,
            age,
            needs_refresh,
            is_arriving: coverage == Coverage::Arriving,
        }),
    }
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
        .filter(|(_, head)| !ctx.rule.as_ref().is_some_and(|rule| rule.rejects(head)))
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

impl Lookup {
    pub fn into_hit(self) -> Option<Hit> {
        match self {
            Self::Hit(hit) => Some(hit),
            _ => None,
        }
    }

    /// The object that suits the request, if there is one.
    pub fn object(&self) -> Option<&Arc<Object>> {
        match self {
            Self::Hit(Hit { found, .. })
            | Self::Stale(Stale { found, .. })
            | Self::Partial(found) => Some(&found.object),
            Self::Miss(Miss::Incomplete(object)) => Some(object),
            Self::Miss(_) | Self::Pass(_) => None,
        }
    }

    /// Whether the request allows the upstream request that this state needs.
    pub fn may_go_upstream(&self, ctx: &RequestContext) -> bool {
        let needs_no_body = || match self {
            Self::Stale(stale) => stale.found.has_wanted_bytes(ctx),
            _ => false,
        };
        ctx.may_fetch()
            && !http_cache::only_if_cached(&ctx.request.headers)
            && (!ctx.hop.as_ref().is_some_and(|hop| hop.only_stored) || needs_no_body())
    }
}

impl Found {
    /// Which part of the response the client is sent.
    pub fn response_kind(&self, ctx: &RequestContext, now: SystemTime) -> ResponseKind {
        let kind = http_cache::select_response(&self.head, &ctx.request, now);
        let takes_stripes = ctx.hop.as_ref().is_some_and(|hop| hop.takes_stripes);
        if !takes_stripes || ctx.request.method != Method::GET {
            return kind;
        }
        // The asking node gets the stripes that this node lacks from their owners.
        match stripe::may_be_unsplit(&self.head)
            && self.coverage(&kind, &ctx.request) != Coverage::Missing
        {
            true => kind,
            false => stripe::clip(&self.head, kind),
        }
    }

    /// Whether all the bytes that the client wants are stored or arriving.
    pub fn has_wanted_bytes(&self, ctx: &RequestContext) -> bool {
        let kind = self.response_kind(ctx, SystemTime::now());
        self.coverage(&kind, &ctx.request) != Coverage::Missing
    }

    /// Whether the bytes that the client wants are stored, arriving, or can be fetched as ranges.
    pub fn can_answer(&self, ctx: &RequestContext) -> bool {
        self.has_wanted_bytes(ctx)
            || self.can_complete(&self.response_kind(ctx, SystemTime::now()), &ctx.request)
    }

    /// The bytes that make up the body, if there is one and it is a single range.
    pub fn body_range(&self, kind: &ResponseKind, request: &request::Parts) -> Option<Range<u64>> {
        let range = match kind {
            ResponseKind::Full => 0..self.head.length().unwrap_or(u64::MAX),
            ResponseKind::SingleRange(range) => range.clone(),
            _ => return None,
        };
        (request.method != Method::HEAD && !range.is_empty()).then_some(range)
    }

    fn coverage(&self, kind: &ResponseKind, request: &request::Parts) -> Coverage {
        let coverage = match kind {
            ResponseKind::MultiRange(multipart) => (multipart.parts.iter())
                .map(|(_, range)| self.object.coverage(range.clone()))
                .max(),
            _ => (self.body_range(kind, request)).map(|range| self.object.coverage(range)),
        };
        coverage.unwrap_or(Coverage::Stored)
    }

    /// Several ranges are not completed, since each could take a request of its own.
    fn can_complete(&self, kind: &ResponseKind, request: &request::Parts) -> bool {
        self.object.is_resumable()
            && !matches!(kind, ResponseKind::MultiRange(_))
            && !http_cache::forbids_storing(&request.headers)
    }
}

impl Stale {
    pub fn forward(&self) -> Forward {
        match self.reason.is_about_request() {
            true => Forward::Request,
            false => Forward::Stale,
        }
    }
}

impl Miss {
    pub fn forward(&self) -> Forward {
        match self {
            Self::Absent => Forward::UriMiss,
            Self::OtherVariant(_) => Forward::VaryMiss,
            Self::Incomplete(_) => Forward::Partial,
            Self::Unusable(forward) => *forward,
        }
    }
}
