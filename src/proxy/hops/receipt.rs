//! What one farthing says of a response that it gives another.

use std::time::{Duration, SystemTime};

use http::header::IF_RANGE;

use crate::egress::{Audience, Fetched};
use crate::peers::hop::Claims;
use crate::policy::MissPrice;
use crate::proxy::asker::Role;
use crate::proxy::inbound::Inbound;
use crate::proxy::outbound::Outbound;
use crate::proxy::reply::{Provenance, Reply};
use crate::proxy::status::Supplier;
use crate::proxy::visit::Visit;
use crate::rules;
use crate::store::Route;

pub struct Receipt {
    /// Whether no body was bought for it.
    pub is_hit: bool,
    /// For how long the other farthing has had it.
    pub held: Duration,
    pub audience: Option<Audience>,
    /// The price tag: what fetching it again would cost the domain.
    pub price: Option<MissPrice>,
}

impl Receipt {
    pub fn for_reply(visit: &Visit, role: Role, reply: &Reply) -> Self {
        let stored = reply.response.extensions().get::<Provenance>();
        let tag = stored.and_then(|stored| stored.route.tag());
        let held = stored.and_then(|stored| stored.received.elapsed().ok());
        Self {
            is_hit: reply.status.is_hit_anywhere(),
            held: held.unwrap_or_default(),
            audience: stored.map(|stored| stored.audience),
            price: match role {
                Role::Peer(_) => None,
                Role::Member => tag,
                _ => tag.or_else(|| Some(visit.proxy.egress.miss_price(visit.origin()))),
            },
        }
    }

    pub fn to_claims(&self) -> Claims {
        (Claims::default().with("hit", self.is_hit))
            .with("held", self.held.as_micros())
            .with_some("audience", self.audience.map(Audience::to_byte))
            .with_some("per_byte", self.price.map(|price| price.per_byte))
            .with_some("per_request", self.price.map(|price| price.per_request))
    }

    pub fn from_claims(claims: &Claims) -> Self {
        let prices = claims.get("per_byte").zip(claims.get("per_request"));
        Self {
            is_hit: claims.get("hit").unwrap_or(false),
            held: Duration::from_micros(claims.get("held").unwrap_or(0)),
            audience: claims.get("audience").and_then(Audience::from_byte),
            price: prices.map(|(per_byte, per_request)| MissPrice {
                per_byte,
                per_request,
            }),
        }
    }
}

/// Takes in another farthing's response on the terms of its receipt.
pub fn arrive(
    visit: &Visit,
    mut fetched: Fetched,
    asked: SystemTime,
    receipt: &Receipt,
    supplier: Supplier,
) -> Inbound {
    fetched.audience = (receipt.audience).unwrap_or_else(|| Audience::like(visit.peer()));
    let tag = receipt.price.filter(|_| supplier != Supplier::Peer);
    let tag = tag.map(|mut price| {
        let hop = visit
            .proxy
            .books
            .miss_price(fetched.link.map(|it| (it, None)));
        price.per_byte += hop.per_byte;
        price.per_request += hop.per_request;
        Route::tagged(price)
    });
    let supplier = Some((supplier, receipt.is_hit));
    let mut inbound = Inbound::new(visit, fetched.map(Into::into), asked, supplier);
    inbound.route = tag.unwrap_or(inbound.route);
    // Only a stored response has an audience.
    inbound.may_be_abridged =
        receipt.audience.is_none() && visit.request.headers.contains_key(IF_RANGE);
    inbound
}

/// Whether another cache's copy is of the version being read, and has missed no purge.
pub fn is_current(outbound: &Outbound, visit: &Visit, it: &Inbound, receipt: &Receipt) -> bool {
    let groups = rules::cache_groups(&it.head.headers);
    let is_other_version = (outbound.continues.as_ref())
        .is_some_and(|head| head.if_range().is_some() && head.part_in(&it.head).is_none());
    !is_other_version && !(visit.proxy.peers.purges).outdate(&visit.key, &groups, receipt.held)
}
