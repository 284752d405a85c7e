//! Starts the task that moves an upstream body into the cache.

use std::ops::Range;

use http::StatusCode;
use http::header::RANGE;
use http_body_util::BodyExt;

use crate::proxy::context::error::UpstreamAborted;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{Forward, UpstreamKind};
use crate::proxy::upstream::response::UpstreamResponse;
use crate::store::{BodyReader, FetchTerms, Fill, NewBody, WhenUnwanted};

/// Describes a response whose body is `range` of its object.
///
/// An origin that ignores a range sends the whole body again for the next one. So if the client
/// wants only a range, the fetch does `when_range_is_read`, and does not simply stop.
pub fn describe(
    ctx: &RequestContext,
    response: &UpstreamResponse,
    range: Range<u64>,
    sent_range: bool,
    when_range_is_read: WhenUnwanted,
) -> NewBody {
    let ignored_range = sent_range && response.head.status == StatusCode::OK;
    let wants_range = ctx.request.headers.contains_key(RANGE);
    NewBody {
        terms: FetchTerms {
            range,
            // A signed request is sent again with its whole range.
            can_resume: !ignored_range && ctx.signature().is_none(),
            is_from_cluster: matches!(response.peer, Some((UpstreamKind::Owner, _))),
            when_unwanted: match ignored_range && wants_range {
                true => when_range_is_read,
                false => WhenUnwanted::Stop,
            },
        },
        ignored_range,
        store_in: response.store_in,
        for_sendfile: ctx.takes_files(),
    }
}

pub fn spawn(fill: Fill, response: UpstreamResponse, why: Forward) {
    let (was_peer, link, usage) = (response.peer.is_some(), response.link, response.usage);
    usage.set_miss_reason(fill.stored.map_or_else(|it| it.as_str(), |()| why.as_str()));
    usage.share_with(fill.clients());
    let body = BodyReader::new(response.body.map_err(move |cause| UpstreamAborted {
        link,
        was_peer,
        cause,
    }));
    tokio::spawn(async move {
        let _memory = response.memory;
        let unread = fill.run(body).await;
        if unread > 0 {
            usage.record_unread(unread);
        }
    });
}
