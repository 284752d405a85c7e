//! What one farthing says of a response that it gives another.

use std::time::{Duration, SystemTime};

use super::pass::Role;
use crate::egress::Audience;
use crate::peers::hop::Claims;
use crate::policy::MissPrice;
use crate::proxy::reply::Reply;
use crate::proxy::visit::Visit;
use crate::store::Route;

/// Of a stored response. It is among the extensions of a reply to a hop.
#[derive(Clone, Copy)]
pub struct Provenance {
    pub route: Route,
    pub audience: Audience,
    pub received: SystemTime,
}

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
