//! The child's request for a delta, and the switch to decoding if the parent sends one.

use http::header::{CONTENT_LENGTH, RANGE, TRANSFER_ENCODING};
use http::{HeaderMap, Method};

use super::bases::{self, NamedBase};
use super::claims::{DeltaRequest, DeltaResponse};
use super::receive::{DeltaReceiver, ParentCall};
use crate::delta::{BaseSource, PayloadKey};
use crate::egress::Fetched;
use crate::peers::deltas::DeltaMemory;
use crate::peers::hop::{Claims, PeerClient};
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::upstream_body::UpstreamBody;
use crate::proxy::upstream::request::UpstreamRequest;

pub struct DeltaOffer {
    call: ParentCall,
    bases: Vec<NamedBase>,
    key: PayloadKey,
    memory: DeltaMemory,
}

/// Whether this node asks its parents for deltas, at times when their link has a price.
pub fn are_on(ctx: &RequestContext) -> bool {
    let hierarchy = ctx.proxy.config.hierarchy.as_ref();
    hierarchy.is_some_and(|it| it.deltas && it.parents.iter().any(|it| it.link.is_some()))
}

impl DeltaOffer {
    /// `claims` and `headers` are those of the request to `parent`. `None` if deltas are off, would
    /// save no money now, or would need more memory than is free.
    pub async fn new(
        ctx: &RequestContext,
        request: &UpstreamRequest,
        parent: &PeerClient,
        claims: &Claims,
        headers: &HeaderMap,
    ) -> Option<Self> {
        let proxy = &ctx.proxy;
        let is_free = proxy.accounting.is_free_now(parent.remote.link?);
        let is_whole = request.method == Method::GET && !headers.contains_key(RANGE);
        if !are_on(ctx) || is_free || !is_whole || request.resumes.is_some() {
            return None;
        }
        let bases = bases::choose(ctx).await;
        let longest = bases.iter().map(|base| base.stored.length()).max();
        Some(Self {
            memory: proxy.peers.deltas.reserve(&proxy.store, longest).await?,
            bases,
            key: PayloadKey::new(proxy.config.hierarchy.as_ref()?.secret.expose()),
            call: ParentCall {
                ctx: ctx.in_background(),
                parent: parent.clone(),
                claims: claims.clone(),
                headers: headers.clone(),
            },
        })
    }

    pub fn claims(&self) -> Claims {
        let request = DeltaRequest {
            bases: self.bases.iter().map(|base| base.id).collect(),
            ..DeltaRequest::default()
        };
        request.add_to(self.call.claims.clone())
    }

    /// The response as the origin gave it, and whether it crossed the link as a delta.
    pub fn decode(self, mut fetched: Fetched, claims: &Claims) -> (Fetched<UpstreamBody>, bool) {
        let Some(encoding) = DeltaResponse::from_claims(claims) else {
            return (fetched.map(Into::into), false);
        };
        if let Some(length) = encoding.length {
            let headers = fetched.response.headers_mut();
            // It framed the encoded body, and would override the length.
            headers.remove(TRANSFER_ENCODING);
            headers.insert(CONTENT_LENGTH, length.into());
        }
        let base = encoding.base.and_then(|it| self.bases.into_iter().nth(it));
        let is_delta = base.is_some();
        let receiver = DeltaReceiver::new(
            self.call,
            base,
            self.key,
            fetched.usage.clone(),
            self.memory,
        );
        let decode = |download| UpstreamBody::Decoded(receiver.spawn(download).into());
        (fetched.map(decode), is_delta)
    }
}
