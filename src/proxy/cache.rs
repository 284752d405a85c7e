//! Serves hits, and sees that concurrent misses share one fetch.
//!
//! Invariant: a follower gets only what the rules would have given it from the store.

use std::hash::{Hash, Hasher};
use std::pin::pin;
use std::sync::Arc;

use http::Method;
use http::header::{IF_MODIFIED_SINCE, IF_NONE_MATCH, RANGE};
use http_body::Body as _;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::upgrade::OnUpgrade;
use tokio::time::{Instant, timeout_at};
use xxhash_rust::xxh3::Xxh3Default;

use super::body::Body;
use super::delivery::{self, Bought};
use super::error::ProxyError;
use super::fetch::fetch;
use super::lookup::{self, Found, Hit, Miss};
use super::relay;
use super::reply::Reply;
use super::status::{CacheStatus, Forward, Outcome};
use super::visit::Visit;
use crate::rules::{self, Bypass, Reason};
use crate::store::{Flight, Landing, Role, Tag};

/// From the store or the origin. A caller may have its own reason to `bypass` the store.
pub async fn answer(
    visit: &Arc<Visit>,
    bypass: Option<Bypass>,
    body: Incoming,
    upgrade: Option<OnUpgrade>,
) -> Result<Reply, ProxyError> {
    let overrides = &visit.origin().overrides;
    let cacheable = rules::cacheable(&visit.request, !body.is_end_stream(), overrides);
    if let Some(bypass) = cacheable.err().or(bypass) {
        return Box::pin(relay::pass(visit, bypass, body, upgrade)).await;
    }
    respond(visit).await
}

pub async fn respond(visit: &Arc<Visit>) -> Result<Reply, ProxyError> {
    match lookup::find(visit) {
        Ok(hit) => Ok(serve(visit, hit)),
        // Boxed, so that a connection's future is only as large as a hit needs.
        Err(miss) => Box::pin(fetch_or_follow(visit.clone(), miss)).await,
    }
}

/// Whether either tier could answer with no word from the origin.
pub async fn is_stored(visit: &Visit) -> bool {
    let _on_disk = visit.proxy.store.recall(&visit.key, visit.route().id).await;
    lookup::find(visit).is_ok_and(|hit| !hit.needs_refresh && hit.found.head.status().is_success())
}

pub fn serve(visit: &Arc<Visit>, hit: Hit) -> Reply {
    let ttl = hit.found.head.ttl(hit.now);
    let mut status = match hit.is_arriving {
        true => CacheStatus::forwarded(Outcome::Collapsed, Forward::UriMiss),
        false => CacheStatus::new(Outcome::Hit),
    };
    status.ttl = Some(ttl);
    if hit.needs_refresh {
        status.outcome = Outcome::Stale;
        status.detail = Some("stale-while-revalidate");
        refresh_in_background(visit, hit.found.clone());
    }
    let head = hit.answer.head(&hit.found.head, Some(hit.age));
    let response = delivery::respond(visit, &hit.found, hit.answer, head, Bought::Nothing);
    Reply::new(response, status)
}

async fn fetch_or_follow(visit: Arc<Visit>, mut miss: Miss) -> Result<Reply, ProxyError> {
    let on_disk = visit.proxy.store.recall(&visit.key, visit.route().id).await;
    if !on_disk.is_empty() {
        match lookup::find(&visit) {
            Ok(hit) => return Ok(serve(&visit, hit)),
            Err(still) => miss = still,
        }
    }
    if rules::only_if_cached(&visit.request.headers) || !visit.may_fetch() {
        return Err(ProxyError::NotCached);
    }
    let flights = &visit.proxy.store.flights;
    let deadline = Instant::now() + visit.proxy.config.timeouts.join;
    for _ in 0..MOST_FETCHES_FOLLOWED {
        if !flights.is_worth_following(&visit.key) || !could_use_anothers(&miss) {
            break;
        }
        let follower =
            match flights.join(&visit.key, tag(&visit, &miss), could_share(&visit, &miss)) {
                Role::Lead(flight) => return lead(visit, flight).await,
                Role::Follow(follower) => follower,
            };
        let mut landing = pin!(follower.landing());
        match timeout_at(deadline, &mut landing).await {
            Ok(Some(landing)) => match share(&visit, &landing, &miss) {
                Ok(reply) => return Ok(reply),
                Err(still) => miss = still,
            },
            Ok(None) => break,
            Err(_) => return Box::pin(race(&visit, landing, &miss)).await,
        }
        if matches!(miss, Miss::Unconfirmed(..) | Miss::Absent) {
            break;
        }
    }
    lead(visit.clone(), flights.alone(&visit.key)).await
}

/// The fetch that is being followed may never answer, so this client starts its own. If the other
/// does come first, its own is dropped: a slow origin is asked twice, and sends one body.
async fn race(
    visit: &Arc<Visit>,
    landing: impl Future<Output = Option<Landing>>,
    miss: &Miss,
) -> Result<Reply, ProxyError> {
    let followed = async { share(visit, &landing.await?, miss).ok() };
    let own = lead(visit.clone(), visit.proxy.store.flights.alone(&visit.key));
    let reply = tokio::select! {
        biased;
        Some(reply) = followed => Ok(reply),
        reply = own => reply,
    };
    visit.client.interims.close().await;
    reply
}

async fn lead(visit: Arc<Visit>, flight: Flight) -> Result<Reply, ProxyError> {
    // Another fetch may have landed between the first look and the start of this one.
    let miss = match lookup::find(&visit) {
        Ok(hit) => {
            flight.land(&hit.found.object, None);
            return Ok(serve(&visit, hit));
        }
        Err(miss) => miss,
    };
    if is_crowded(&visit) {
        return Err(ProxyError::TooManyFetches);
    }
    let is_shared = flight.may_be_followed();
    // It is large, and each future that wraps it would hold and move it again.
    let fetch = Box::pin(fetch(visit.clone(), miss, flight));
    let interims = &visit.client.interims;
    if !is_shared {
        return interims.open_during(fetch).await;
    }
    // As a task, it goes on for the followers even if this client leaves.
    let task = async { tokio::spawn(fetch).await };
    interims
        .open_during(task)
        .await
        .map_err(ProxyError::Internal)?
}

/// A fetch outlasts a client that leaves, so the limits on connections do not bound them.
fn is_crowded(visit: &Visit) -> bool {
    visit.proxy.store.flights.count() > visit.proxy.config.limits.fetches
}

/// Answers from what another client's fetch has brought, if that suits this one.
fn share(visit: &Arc<Visit>, landing: &Landing, miss: &Miss) -> Result<Reply, Miss> {
    let hit = lookup::find_among(visit, std::slice::from_ref(&landing.object))?;
    let mut reply = serve(visit, hit);
    reply.status.outcome = Outcome::Collapsed;
    reply.status.forward = Some(miss.forward());
    Ok(reply)
}

/// RFC 5861 §3.
fn refresh_in_background(visit: &Visit, found: Found) {
    let visit = visit.in_background();
    let miss = Miss::Unconfirmed(found, Reason::Stale);
    let flights = &visit.proxy.store.flights;
    let Role::Lead(flight) = flights.join(&visit.key, tag(&visit, &miss), true) else {
        return;
    };
    if is_crowded(&visit) {
        return;
    }
    tokio::spawn(async move {
        let fetched = fetch(visit.clone(), miss, flight).await;
        // Nobody has asked for the new bytes. They are read only if they could not be had later.
        if let Ok(Reply {
            response, status, ..
        }) = fetched
            && status.stored
            && lookup::find(&visit).is_ok_and(|hit| !hit.found.object.is_sliced())
        {
            let mut body = Body::new(response.into_body(), None);
            while let Some(Ok(_)) = body.frame().await {}
        }
    });
}

/// A request that must itself reach the origin gains nothing by waiting.
fn could_use_anothers(miss: &Miss) -> bool {
    match miss {
        Miss::Unconfirmed(_, reason) => matches!(reason, Reason::Stale | Reason::Purged),
        _ => true,
    }
}

/// Others should not wait for a response that is likely to have no body.
fn could_share(visit: &Visit, miss: &Miss) -> bool {
    let headers = &visit.request.headers;
    let is_conditional =
        headers.contains_key(IF_NONE_MATCH) || headers.contains_key(IF_MODIFIED_SINCE);
    let is_ours_to_phrase = matches!(miss, Miss::Unconfirmed(..) | Miss::Partial(_, Some(_)));
    visit.request.method == Method::GET && (is_ours_to_phrase || !is_conditional)
}

/// Equal for requests that, as far as is known, would get the same bytes.
fn tag(visit: &Visit, miss: &Miss) -> Tag {
    let headers = &visit.request.headers;
    let mut hasher = Xxh3Default::new();
    match miss {
        Miss::Absent => {}
        Miss::OtherVariant(other) => {
            for name in other.varies_by() {
                name.hash(&mut hasher);
                headers
                    .get_all(name)
                    .iter()
                    .for_each(|value| value.hash(&mut hasher));
            }
        }
        Miss::Partial(found, Some(gap)) => return Tag::of_gap(&found.object, gap.start),
        Miss::Unconfirmed(found, _) | Miss::Partial(found, None) => {
            Arc::as_ptr(&found.object).hash(&mut hasher);
        }
    }
    headers.get(RANGE).hash(&mut hasher);
    Tag(hasher.finish())
}

/// The first may show that the URL has variants, the second bring the right one, and the third
/// fill a gap in it.
const MOST_FETCHES_FOLLOWED: usize = 3;
