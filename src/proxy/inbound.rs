//! A response from upstream, less what concerned that hop.

use std::time::SystemTime;

use http::header::{CONNECTION, UPGRADE, VIA};
use http::{HeaderValue, Response, StatusCode, Version, response};

use super::body::Content;
use super::inflow::Inflow;
use super::status::{CacheStatus, Forward, Outcome, Supplier};
use super::visit::Visit;
use crate::books::Tab;
use crate::config::Rewrite;
use crate::egress::{Audience, Fetched};
use crate::money::LinkId;
use crate::rules::{self, Exchange, Role};
use crate::store::{Custody, Route};

pub struct Inbound {
    pub head: response::Parts,
    pub body: Inflow,
    pub link: Option<LinkId>,
    pub tab: Tab,
    pub audience: Audience,
    /// The other farthing that it came from, and whether it was a hit there.
    pub supplier: Option<(Supplier, bool)>,
    /// What its price is known by.
    pub route: Route,
    pub custody: Custody,
    /// Whether it is a range of the cluster's choosing, and not of the client's.
    pub is_stripe: bool,
    /// Whether it answers `If-Range`, and not from another farthing's store.
    pub may_be_abridged: bool,
    request_time: SystemTime,
    pub response_time: SystemTime,
}

impl Inbound {
    pub fn new(
        visit: &Visit,
        fetched: Fetched<Inflow>,
        request_time: SystemTime,
        supplier: Option<(Supplier, bool)>,
    ) -> Self {
        if !visit.is_attended() {
            fetched.tab.overhead();
        }
        let (mut head, body) = fetched.response.into_parts();
        leave_hop(&mut head);
        // A cluster is one proxy, and the owner has spoken for it.
        if !matches!(supplier, Some((Supplier::Owner, _))) {
            (head.headers).append(VIA, visit.proxy.via.entry(head.version));
        }
        head.version = Version::HTTP_11;
        Rewrite::apply(&visit.origin().response_headers, &mut head.headers);
        Self {
            head,
            body,
            link: fetched.link,
            tab: fetched.tab,
            audience: fetched.audience,
            supplier,
            route: visit.route().id,
            custody: match supplier {
                Some((Supplier::Owner | Supplier::Peer, _)) => Custody::Neither,
                _ => Custody::Both,
            },
            is_stripe: false,
            may_be_abridged: false,
            request_time,
            response_time: SystemTime::now(),
        }
    }

    pub fn exchange<'a>(&'a self, visit: &'a Visit) -> Exchange<'a> {
        let origin = visit.origin();
        Exchange {
            target: &visit.target,
            request: &visit.request,
            response: &self.head,
            may_be_abridged: self.may_be_abridged,
            request_time: self.request_time,
            response_time: self.response_time,
            overrides: &origin.overrides,
            // A preset states its terms as an origin does to its own cache.
            role: match origin.upstream.is_some() || visit.plan.is_some() {
                true => Role::Reverse,
                false => Role::Forward,
            },
        }
    }

    pub fn status(&self, outcome: Outcome, why: Forward) -> CacheStatus {
        CacheStatus {
            forward_status: Some(self.head.status),
            supplier: self.supplier,
            ..CacheStatus::forwarded(outcome, why)
        }
    }

    /// For a response that no client is given.
    pub fn write_off(self) {
        self.tab.blame(Forward::Partial.as_str());
        self.tab.overhead();
    }

    /// The response as it is, for the one client that asked.
    pub fn relay(self) -> Response<Content> {
        Response::from_parts(self.head, Content::Relayed(Box::new(self.body)))
    }
}

/// A 101 and a 426 must name protocols in `Upgrade` (RFC 9110 §7.8), and this proxy relays any.
fn leave_hop(head: &mut response::Parts) {
    let headers = &mut head.headers;
    let protocols: Vec<_> = match head.status {
        StatusCode::SWITCHING_PROTOCOLS | StatusCode::UPGRADE_REQUIRED => {
            headers.get_all(UPGRADE).iter().cloned().collect()
        }
        _ => Vec::new(),
    };
    rules::remove_hop_by_hop(headers);
    for protocol in protocols {
        headers.insert(CONNECTION, HeaderValue::from_static("upgrade"));
        headers.append(UPGRADE, protocol);
    }
}
