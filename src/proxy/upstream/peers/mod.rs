//! Looks for a response among other farthings before it is bought: at its owner in the cluster,
//! at a sibling, at a peer, and through a parent.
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
use crate::peers::hop::{Claims, HopKey, PeerCall, PeerClient, PeerError};
use crate::proxy::context::error::UpstreamError;
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::stripe;
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::store::StoreIn;

pub async fn fetch(
    upstream_request: UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    if ctx.takes_stripes() {
        let mut response = match from_owner(&upstream_request, ctx, true).await {
            Some(response) => response,
            None => first_stripe(&upstream_request, ctx).await?,
        };
        if upstream_request.resumes.is_some()
            || stripes::accept(&upstream_request, ctx, &mut response)
        {
            return Ok(response);
        }
        response.discard_as_overhead();
    }
    match from_owner(&upstream_request, ctx, false).await {
        Some(response) => Ok(response),
        None => from_outside(&upstream_request, ctx).await,
    }
}

/// Only a response's head tells that the object is large, and belongs to several nodes.
async fn first_stripe(
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    let mut response = from_outside(upstream_request, ctx).await?;
    let Some(narrower) = stripes::narrow(upstream_request, ctx, &mut response) else {
        return Ok(response);
    };
    response.discard_as_overhead();
    let mut response = from_outside(&narrower, ctx).await?;
    stripes::narrow(&narrower, ctx, &mut response);
    Ok(response)
}

/// `None` if this node is the owner, or has to stand in for it.
async fn from_owner(
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
    takes_stripes: bool,
) -> Option<UpstreamResponse> {
    let is_hop = ctx.hop.is_some_and(|hop| hop.role == PeerRole::Member);
    let peers = &ctx.proxy.peers;
    let cluster = peers.cluster.as_ref().filter(|_| !is_hop)?;
    let stripe = takes_stripes.then(|| stripe::first_asked_for(&upstream_request.headers));
    let ring = cluster.member_list();
    let owners = ring.owners(&ctx.key, stripe.unwrap_or(0));
    for owner in owners.take_while(|owner| owner.address != cluster.address) {
        let client = PeerClient {
            remote: RemoteNode {
                address: owner.address.clone(),
                secure: false,
                link: None,
            },
            key: cluster.key.clone(),
        };
        let claims = request_claims::request_claims(ctx, "member", takes_stripes);
        let asking = ask_until_current(upstream_request, ctx, &client, claims, UpstreamKind::Owner);
        if let Some(Some(mut response)) = owner.gone.run_until_cancelled(asking).await {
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
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
) -> Result<UpstreamResponse, UpstreamError> {
    let hierarchy = ctx.proxy.config.hierarchy.as_ref();
    if upstream_request.may_ask_caches {
        if let Some(hierarchy) = hierarchy
            && let Some(response) = from_sibling(upstream_request, ctx, hierarchy).await
        {
            return Ok(response);
        }
        if let Some(response) = sharing::fetch(upstream_request, ctx).await {
            return Ok(response);
        }
    }
    for client in hierarchy
        .iter()
        .flat_map(|it| peer_clients(it, &it.parents))
    {
        let claims = request_claims::request_claims(ctx, "child", false);
        let asking =
            ask_until_current(upstream_request, ctx, &client, claims, UpstreamKind::Parent);
        if let Some(response) = asking.await {
            return Ok(response);
        }
    }
    origin::fetch(upstream_request.duplicate(), ctx).await
}

/// Asks all at once, and takes the first that has it.
async fn from_sibling(
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
    it: &HierarchyConfig,
) -> Option<UpstreamResponse> {
    let ask_one = async |client: PeerClient| {
        let mut headers = upstream_request.headers_for_peer(ctx);
        headers.append(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        let claims = request_claims::request_claims(ctx, "sibling", false);
        let asking = ask(
            upstream_request,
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
        (response_claims.is_hit && is_current(upstream_request, ctx, &response, &response_claims))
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

/// For a farthing that can be told to go to the origin, if what it holds will not do.
async fn ask_until_current(
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
    client: &PeerClient,
    claims: Claims,
    supplier: UpstreamKind,
) -> Option<UpstreamResponse> {
    let mut headers = upstream_request.headers_for_peer(ctx);
    // One that lacks the object could not store the answer to it. The version is checked here.
    if upstream_request.resumes.is_some() {
        headers.remove(IF_RANGE);
    }
    let asking = ask(
        upstream_request,
        ctx,
        client,
        claims.clone(),
        headers.clone(),
        supplier,
    );
    let (response, response_claims) = asking.await?;
    if !response_claims.is_hit || is_current(upstream_request, ctx, &response, &response_claims) {
        return Some(response);
    }
    drop(response);
    headers.append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Some(
        ask(upstream_request, ctx, client, claims, headers, supplier)
            .await?
            .0,
    )
}

async fn ask(
    upstream_request: &UpstreamRequest,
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
    let mut request = Request::new(Upload::empty());
    (*request.method_mut(), *request.headers_mut()) = (upstream_request.method.clone(), headers);
    let call = PeerCall {
        target: &ctx.url,
        request,
        claims,
        client: ctx.principal.address,
    };
    let called = client.call(&proxy.egress, call).await;
    let called = called.inspect_err(|error| proxy.peers.backoff.record_failure(address, error));
    let (fetched, claims) = called.ok()?;
    let response_claims = ResponseClaims::from_claims(&claims);
    Some((
        peer_response(ctx, fetched, asked, &response_claims, supplier),
        response_claims,
    ))
}

/// A sibling is near, and answers from its cache.
const SIBLING_TIMEOUT: Duration = Duration::from_millis(500);
