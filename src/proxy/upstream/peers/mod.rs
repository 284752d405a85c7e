//! Asks other nodes before the origin: the object's owner in the cluster, siblings, peers, and then
//! a parent.
//!
//! Invariant: whichever of them fails, the next is tried, and last the origin.

pub mod request_claims;
pub mod response_claims;
pub mod sharing;
mod stripes;

use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{CACHE_CONTROL, IF_RANGE};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use tokio::time::timeout;

use self::response_claims::{ResponseClaims, is_current, peer_response};
use super::origin;
use super::request::UpstreamRequest;
use super::response::UpstreamResponse;
use crate::config::{HierarchyConfig, RemoteNode};
use crate::egress::Upload;
use crate::http_cache;
use crate::peers::cluster::Member;
use crate::peers::hop::{Claims, HopKey, PeerCall, PeerClient, PeerError};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::stripe;
use crate::proxy::deltas::{self, DeltaOffer};
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::store::StoreIn;

pub async fn fetch(
    request: UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    if ctx.takes_stripes() {
        let mut response = match from_owner(&request, ctx, true).await {
            Some(response) => response,
            None => first_stripe(&request, ctx).await?,
        };
        if request.resumes.is_some() || stripes::accept(&request, ctx, &mut response) {
            return Ok(response);
        }
        response.discard_as_overhead();
    }
    match from_owner(&request, ctx, false).await {
        Some(response) => Ok(response),
        None => from_outside(&request, ctx).await,
    }
}

/// Only the response's headers show that the object is large enough to be split into stripes.
async fn first_stripe(
    request: &UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    let mut response = from_outside(request, ctx).await?;
    let Some(narrower) = stripes::narrow(request, ctx, &mut response) else {
        return Ok(response);
    };
    response.discard_as_overhead();
    let mut response = from_outside(&narrower, ctx).await?;
    stripes::narrow(&narrower, ctx, &mut response);
    Ok(response)
}

/// `None` if this node is the owner, or must act as the owner because those before it are down.
async fn from_owner(
    request: &UpstreamRequest,
    ctx: &RequestContext,
    takes_stripes: bool,
) -> Option<UpstreamResponse> {
    let is_hop = ctx
        .hop
        .as_ref()
        .is_some_and(|hop| hop.role == PeerRole::Member);
    let cluster = ctx.proxy.peers.cluster.as_ref().filter(|_| !is_hop)?;
    let stripe = takes_stripes.then(|| stripe::first_asked_for(&request.headers));
    let (members, stripe) = (cluster.member_list(), stripe.unwrap_or(0));
    let owners =
        |stripe| (members.owners(&ctx.key, stripe)).take_while(|it| it.address != cluster.address);
    let ask_member = async |member: &Member, only_stored: bool| {
        let client = PeerClient {
            remote: RemoteNode {
                address: member.address.clone(),
                secure: false,
                link: None,
            },
            key: cluster.key.clone(),
        };
        let claims = request_claims::request_claims(ctx, "member", takes_stripes);
        let claims = claims.with_some("only_stored", only_stored.then_some(true));
        let asking = ask_until_current(request, ctx, &client, claims, UpstreamKind::Owner);
        member.gone.run_until_cancelled(asking).await.flatten()
    };

    let may_be_unsplit = stripe < stripe::MAX_UNSPLIT_LEN / stripe::STRIPE
        && request
            .resumes
            .as_deref()
            .is_none_or(stripe::may_be_unsplit);
    if let Some(first) = owners(0).next().filter(|_| may_be_unsplit)
        && owners(stripe)
            .next()
            .is_none_or(|it| it.address != first.address)
        && let Some(response) = ask_member(first, true).await
        && !response.head.status.is_server_error()
    {
        return Some(response);
    }
    for owner in owners(stripe) {
        if let Some(mut response) = ask_member(owner, false).await {
            let length = http_cache::content_length(&response.head.headers);
            let memory = ctx.proxy.config.cache.memory;
            let is_whole = response.head.status == StatusCode::OK;
            if is_whole && length.is_some_and(|it| cluster.is_hot(&ctx.key, it, memory)) {
                response.store_in = StoreIn::Memory;
            }
            return Some(response);
        }
    }
    None
}

async fn from_outside(
    request: &UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    let hierarchy = ctx.proxy.config.hierarchy.as_ref();
    if request.may_ask_caches {
        if let Some(hierarchy) = hierarchy
            && let Some(response) = from_sibling(request, ctx, hierarchy).await
        {
            return Ok(response);
        }
        if let Some(response) = sharing::fetch(request, ctx).await {
            return Ok(response);
        }
    }
    for client in hierarchy
        .iter()
        .flat_map(|it| peer_clients(it, &it.parents))
    {
        let claims = request_claims::request_claims(ctx, "child", false);
        let asking = ask_until_current(request, ctx, &client, claims, UpstreamKind::Parent);
        if let Some(response) = asking.await {
            return Ok(response);
        }
    }
    origin::fetch(request.duplicate(), ctx).await
}

/// Asks all at once, and takes the first that has it.
async fn from_sibling(
    request: &UpstreamRequest,
    ctx: &RequestContext,
    it: &HierarchyConfig,
) -> Option<UpstreamResponse> {
    let ask_one = async |client: PeerClient| {
        let mut headers = request.headers_for_peer(ctx);
        headers.append(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        let claims = request_claims::request_claims(ctx, "sibling", false);
        let asking = ask(
            request,
            ctx,
            &client,
            claims,
            headers,
            UpstreamKind::Sibling,
        );
        let answer = timeout(SIBLING_TIMEOUT, asking).await.inspect_err(|_| {
            (ctx.proxy.peers.backoff).record_failure(&client.remote.address, PeerError::Timeout);
        });
        let (response, response_claims) = answer.ok()??;
        (response_claims.is_hit && is_current(request, ctx, &response, &response_claims))
            .then_some(response)
    };
    let mut answers: FuturesUnordered<_> = peer_clients(it, &it.siblings)
        .into_iter()
        .map(ask_one)
        .collect();
    while let Some(answer) = answers.next().await {
        if answer.is_some() {
            return answer;
        }
    }
    None
}

fn peer_clients(hierarchy: &HierarchyConfig, remotes: &[RemoteNode]) -> Vec<PeerClient> {
    let client = |remote: &RemoteNode| PeerClient {
        remote: remote.clone(),
        key: HopKey::new(&hierarchy.secret),
    };
    remotes.iter().map(client).collect()
}

/// If the node's cached copy is outdated, asks again with `no-cache`.
async fn ask_until_current(
    request: &UpstreamRequest,
    ctx: &RequestContext,
    client: &PeerClient,
    claims: Claims,
    supplier: UpstreamKind,
) -> Option<UpstreamResponse> {
    let mut headers = request.headers_for_peer(ctx);
    // A node that lacks the object could not store the answer to `If-Range`. This node checks the
    // version itself.
    if request.resumes.is_some() {
        headers.remove(IF_RANGE);
    }
    let asking = ask(
        request,
        ctx,
        client,
        claims.clone(),
        headers.clone(),
        supplier,
    );
    let (response, response_claims) = asking.await?;
    if !response_claims.is_hit || is_current(request, ctx, &response, &response_claims) {
        return Some(response);
    }
    drop(response);
    headers.append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Some(
        ask(request, ctx, client, claims, headers, supplier)
            .await?
            .0,
    )
}

async fn ask(
    request: &UpstreamRequest,
    ctx: &RequestContext,
    client: &PeerClient,
    claims: Claims,
    headers: HeaderMap,
    supplier: UpstreamKind,
) -> Option<(UpstreamResponse, ResponseClaims)> {
    let (proxy, address, asked) = (&ctx.proxy, &client.remote.address, SystemTime::now());
    if proxy.peers.backoff.contains(address) {
        return None;
    }
    let offer = DeltaOffer::new(ctx, request, client, &claims, &headers).await;
    let claims = offer.as_ref().map_or(claims, DeltaOffer::claims);
    let method = request.method.clone();
    let mut request = Request::new(Upload::empty());
    (*request.method_mut(), *request.headers_mut()) = (method, headers);
    let call = PeerCall {
        target: &ctx.url,
        request,
        claims,
        payer: ctx.payer(),
    };
    let called = client.call(&proxy.egress, call).await;
    if let Some(error) = called.as_ref().err().filter(|error| !error.is_refusal()) {
        proxy.peers.backoff.record_failure(address, error);
    }
    let (fetched, claims) = called.ok()?;
    proxy.peers.backoff.record_success(address);
    let response_claims = ResponseClaims::from_claims(&claims);
    if supplier == UpstreamKind::Parent && deltas::are_on(ctx) {
        deltas::remember(ctx, fetched.response.status());
    }
    let (fetched, is_delta) = match offer {
        Some(offer) => offer.decode(fetched, &claims),
        None => (fetched.map(Into::into), false),
    };
    let mut response = peer_response(ctx, fetched, asked, &response_claims, supplier);
    response.is_delta = is_delta;
    Some((response, response_claims))
}

/// A sibling is near, and answers from its cache.
const SIBLING_TIMEOUT: Duration = Duration::from_millis(500);
