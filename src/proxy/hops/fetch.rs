//! Looks for a response among other farthings before it is bought: at its owner in the cluster,
//! at a sibling, at a peer, and through a parent.
//!
//! Invariant: whichever of them fails, the next is tried, and last the origin.

use std::time::{Duration, SystemTime};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::header::{CACHE_CONTROL, IF_RANGE};
use http::{HeaderMap, HeaderValue, Request, StatusCode};
use tokio::time::timeout;

use super::receipt::{Receipt, arrive, is_current};
use super::{pass, peer, stripes};
use crate::config::{Hierarchy, Remote};
use crate::egress::Upload;
use crate::peers::hop::{Call, Claims, HopKey, Line, LineError};
use crate::proxy::asker::Role;
use crate::proxy::error::UpstreamError;
use crate::proxy::inbound::Inbound;
use crate::proxy::outbound::Outbound;
use crate::proxy::status::Supplier;
use crate::proxy::visit::Visit;
use crate::proxy::{origin, stripe};
use crate::rules;
use crate::store::Custody;

pub async fn fetch(outbound: Outbound, visit: &Visit) -> Result<Inbound, UpstreamError> {
    if visit.takes_stripes() {
        let mut inbound = match from_owner(&outbound, visit, true).await {
            Some(inbound) => inbound,
            None => first_stripe(&outbound, visit).await?,
        };
        if outbound.continues.is_some() || stripes::accept(&outbound, visit, &mut inbound) {
            return Ok(inbound);
        }
        inbound.write_off();
    }
    match from_owner(&outbound, visit, false).await {
        Some(inbound) => Ok(inbound),
        None => from_outside(&outbound, visit).await,
    }
}

/// Only a response's head tells that the object is large, and belongs to several nodes.
async fn first_stripe(outbound: &Outbound, visit: &Visit) -> Result<Inbound, UpstreamError> {
    let mut inbound = from_outside(outbound, visit).await?;
    let Some(narrower) = stripes::narrow(outbound, visit, &mut inbound) else {
        return Ok(inbound);
    };
    inbound.write_off();
    let mut inbound = from_outside(&narrower, visit).await?;
    stripes::narrow(&narrower, visit, &mut inbound);
    Ok(inbound)
}

/// `None` if this node is the owner, or has to stand in for it.
async fn from_owner(outbound: &Outbound, visit: &Visit, takes_stripes: bool) -> Option<Inbound> {
    let is_hop = visit.hop.is_some_and(|hop| hop.role == Role::Member);
    let peers = &visit.proxy.peers;
    let cluster = peers.cluster.as_ref().filter(|_| !is_hop)?;
    let stripe = takes_stripes.then(|| stripe::first_asked_for(&outbound.headers));
    let roster = cluster.roster();
    let owners = roster.owners(&visit.key, stripe.unwrap_or(0));
    for owner in owners.take_while(|owner| owner.address != cluster.address) {
        let line = Line {
            remote: Remote {
                address: owner.address.clone(),
                secure: false,
                link: None,
            },
            key: cluster.key.clone(),
        };
        let claims = pass::claims(visit, "member", takes_stripes);
        let asking = ask_until_current(outbound, visit, &line, claims, Supplier::Owner);
        if let Some(Some(mut inbound)) = owner.gone.run_until_cancelled(asking).await {
            let length = rules::content_length(&inbound.head.headers);
            let memory = visit.proxy.config.cache.memory;
            let is_whole = inbound.head.status == StatusCode::OK;
            if is_whole && length.is_some_and(|it| cluster.is_hot(&visit.key, it, memory)) {
                inbound.custody = Custody::Memory;
            }
            return Some(inbound);
        }
    }
    None
}

async fn from_outside(outbound: &Outbound, visit: &Visit) -> Result<Inbound, UpstreamError> {
    let hierarchy = visit.proxy.config.hierarchy.as_ref();
    if outbound.may_ask_caches {
        if let Some(hierarchy) = hierarchy
            && let Some(inbound) = from_sibling(outbound, visit, hierarchy).await
        {
            return Ok(inbound);
        }
        if let Some(inbound) = peer::fetch(outbound, visit).await {
            return Ok(inbound);
        }
    }
    for line in hierarchy.iter().flat_map(|it| lines(it, &it.parents)) {
        let claims = pass::claims(visit, "child", false);
        let asking = ask_until_current(outbound, visit, &line, claims, Supplier::Parent);
        if let Some(inbound) = asking.await {
            return Ok(inbound);
        }
    }
    origin::fetch(outbound.again(), visit).await
}

/// Asks all at once, and takes the first that has it.
async fn from_sibling(outbound: &Outbound, visit: &Visit, it: &Hierarchy) -> Option<Inbound> {
    let ask_one = async |line: Line| {
        let mut headers = outbound.for_hop(visit);
        headers.append(CACHE_CONTROL, HeaderValue::from_static("only-if-cached"));
        let claims = pass::claims(visit, "sibling", false);
        let asking = ask(outbound, visit, &line, claims, headers, Supplier::Sibling);
        let answer = timeout(SIBLING_PATIENCE, asking).await.inspect_err(|_| {
            (visit.proxy.peers.absent).note(&line.remote.address, LineError::Silent);
        });
        let (inbound, receipt) = answer.ok()??;
        (receipt.is_hit && is_current(outbound, visit, &inbound, &receipt)).then_some(inbound)
    };
    let mut answers: FuturesUnordered<_> =
        lines(it, &it.siblings).into_iter().map(ask_one).collect();
    while let Some(answer) = answers.next().await {
        if answer.is_some() {
            return answer;
        }
    }
    None
}

fn lines(hierarchy: &Hierarchy, remotes: &[Remote]) -> Vec<Line> {
    let line = |remote: &Remote| Line {
        remote: remote.clone(),
        key: HopKey::new(&hierarchy.secret),
    };
    remotes.iter().map(line).collect()
}

/// For a farthing that can be told to go to the origin, if what it holds will not do.
async fn ask_until_current(
    outbound: &Outbound,
    visit: &Visit,
    line: &Line,
    claims: Claims,
    supplier: Supplier,
) -> Option<Inbound> {
    let mut headers = outbound.for_hop(visit);
    // One that lacks the object could not store the answer to it. The version is checked here.
    if outbound.continues.is_some() {
        headers.remove(IF_RANGE);
    }
    let asking = ask(
        outbound,
        visit,
        line,
        claims.clone(),
        headers.clone(),
        supplier,
    );
    let (inbound, receipt) = asking.await?;
    if !receipt.is_hit || is_current(outbound, visit, &inbound, &receipt) {
        return Some(inbound);
    }
    drop(inbound);
    headers.append(CACHE_CONTROL, HeaderValue::from_static("no-cache"));
    Some(
        ask(outbound, visit, line, claims, headers, supplier)
            .await?
            .0,
    )
}

async fn ask(
    outbound: &Outbound,
    visit: &Visit,
    line: &Line,
    claims: Claims,
    headers: HeaderMap,
    supplier: Supplier,
) -> Option<(Inbound, Receipt)> {
    let (proxy, address, asked) = (&visit.proxy, &line.remote.address, SystemTime::now());
    if proxy.peers.absent.include(address) {
        return None;
    }
    let mut request = Request::new(Upload::empty());
    (*request.method_mut(), *request.headers_mut()) = (outbound.method.clone(), headers);
    let call = Call {
        target: &visit.target,
        request,
        claims,
        client: visit.peer(),
    };
    let called = line.call(&proxy.egress, call).await;
    let called = called.inspect_err(|error| proxy.peers.absent.note(address, error));
    let (fetched, claims) = called.ok()?;
    let receipt = Receipt::from_claims(&claims);
    Some((arrive(visit, fetched, asked, &receipt, supplier), receipt))
}

/// A sibling is near, and answers from its cache.
const SIBLING_PATIENCE: Duration = Duration::from_millis(500);
