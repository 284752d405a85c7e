//! The signed claims that a node attaches to a response to another node.

use std::time::{Duration, SystemTime};

use http::header::IF_RANGE;

use crate::destination_guard::AllowedClients;
use crate::egress::Fetched;
use crate::http_cache;
use crate::peers::hop::Claims;
use crate::policy::MissPrice;
use crate::proxy::context::peer_request::PeerRole;
use crate::proxy::context::reply::{Reply, StoredMeta};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_body::UpstreamBody;
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::proxy::upstream::request::UpstreamRequest;
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::PriceKey;

pub struct ResponseClaims {
    /// Whether no body was fetched from an origin for it.
    pub is_hit: bool,
    /// How long the other node has had it in its cache.
    stored_for: Duration,
    pub allowed_clients: Option<AllowedClients>,
    /// The price tag: what fetching it again would cost the other node.
    pub price: Option<MissPrice>,
}

impl ResponseClaims {
    pub fn for_reply(ctx: &RequestContext, role: PeerRole, reply: &Reply) -> Self {
        let stored = reply.response.extensions().get::<StoredMeta>();
        let tag = stored.and_then(|stored| stored.price_key.tag());
        let held = stored.and_then(|stored| stored.received.elapsed().ok());
        Self {
            is_hit: reply.status.is_hit_anywhere(),
            stored_for: held.unwrap_or_default(),
            allowed_clients: stored.map(|stored| stored.allowed_clients),
            price: match role {
                PeerRole::Peer(_) => None,
                PeerRole::Member => tag,
                _ => tag.or_else(|| Some(ctx.proxy.egress.miss_price(ctx.origin()))),
            },
        }
    }

    /// The longest that the other node can have had it by now. The node measured `stored_for` at
    /// some time after it was `asked`, as with RFC 9111 §4.2.3's corrected age.
    pub fn max_stored_for(&self, asked: SystemTime) -> Duration {
        (self.stored_for).saturating_add(asked.elapsed().unwrap_or_default())
    }

    pub fn to_claims(&self) -> Claims {
        (Claims::default().with("hit", self.is_hit))
            .with("held", self.stored_for.as_micros())
            .with_some(
                "audience",
                self.allowed_clients.map(AllowedClients::to_byte),
            )
            .with_some("per_byte", self.price.map(|price| price.per_byte))
            .with_some("per_request", self.price.map(|price| price.per_request))
    }

    pub fn from_claims(claims: &Claims) -> Self {
        let prices = claims.get("per_byte").zip(claims.get("per_request"));
        Self {
            is_hit: claims.get("hit").unwrap_or(false),
            stored_for: Duration::from_micros(claims.get("held").unwrap_or(0)),
            allowed_clients: claims.get("audience").and_then(AllowedClients::from_byte),
            price: prices.map(|(per_byte, per_request)| MissPrice {
                per_byte,
                per_request,
            }),
        }
    }
}

/// Converts another node's response, with the price and allowed clients that it claims.
pub fn peer_response(
    ctx: &RequestContext,
    mut fetched: Fetched<impl Into<UpstreamBody>>,
    asked: SystemTime,
    response_claims: &ResponseClaims,
    supplier: UpstreamKind,
) -> UpstreamResponse {
    fetched.allowed_clients = (response_claims.allowed_clients)
        .unwrap_or_else(|| AllowedClients::same_scope_as(ctx.principal.address));
    let tag = response_claims
        .price
        .filter(|_| supplier != UpstreamKind::Peer);
    let tag = tag.map(|mut price| {
        let hop = ctx
            .proxy
            .accounting
            .miss_price(fetched.link.map(|it| (it, None)));
        price.per_byte += hop.per_byte;
        price.per_request += hop.per_request;
        PriceKey::tagged(price)
    });
    let supplier = Some((supplier, response_claims.is_hit));
    let mut response = UpstreamResponse::new(ctx, fetched.map(Into::into), asked, supplier);
    response.price_key = tag.unwrap_or(response.price_key);
    // Only a response from a cache has this claim.
    response.may_be_abridged =
        response_claims.allowed_clients.is_none() && ctx.request.headers.contains_key(IF_RANGE);
    response
}

/// Whether another cache's copy is of the version being read, and has missed no purge.
pub fn is_current(
    upstream_request: &UpstreamRequest,
    ctx: &RequestContext,
    it: &UpstreamResponse,
    response_claims: &ResponseClaims,
) -> bool {
    let groups = http_cache::cache_groups(&it.head.headers);
    let is_other_version = (upstream_request.resumes.as_ref())
        .is_some_and(|head| head.if_range().is_some() && head.matching_range(&it.head).is_none());
    !is_other_version
        && !(ctx.proxy.peers.recent_purges).was_purged_within(
            &ctx.key,
            &groups,
            response_claims.max_stored_for(it.request_time),
        )
}
