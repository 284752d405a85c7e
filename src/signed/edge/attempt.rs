//! Tries to answer a request from one mirror.
//!
//! Invariant: an attempt succeeds only once the headers and the first piece are verified. Until
//! then nothing has been sent to the client, so another mirror or an error page can still be used.

use std::time::SystemTime;

use bytes::Bytes;
use http::header::{CONTENT_TYPE, DATE, IF_NONE_MATCH, IF_RANGE, RANGE};
use http::{Response, StatusCode, request};
use jiff::Timestamp;
use tokio::time::timeout;

use super::error::MirrorError;
use super::mirror_body::{MirrorBody, READ_TIMEOUT, read_up_to};
use super::search::MirrorSearch;
use super::transfer::VerifiedTransfer;
use crate::egress::{Download, Fetched};
use crate::http_cache::{Deadline, RangeSpec};
use crate::signed::client::{NameRequest, RemoteServer, ServerTrust};
use crate::signed::part::{ResponsePart, single_range};
use crate::signed::wire::{PieceLayout, SignatureError, SignedHead};

/// The body is `None` if empty. Otherwise it is the first piece and the transfer for the rest.
pub async fn attempt(
    search: &MirrorSearch,
    mirror: &RemoteServer,
    request: &request::Parts,
) -> Result<Fetched<Option<(Vec<Bytes>, VerifiedTransfer)>>, MirrorError> {
    // Read this first: a newer version that a concurrent request sees later is no rollback.
    let newest = search.edge.versions.newest(&search.resource);
    let fetching = fetch_signed_head(search, mirror, request);
    let (fetched, signed) = match search.has_alternative() {
        true => timeout(READ_TIMEOUT, fetching)
            .await
            .map_err(|_| MirrorError::Timeout)??,
        false => fetching.await?,
    };
    if let Some(newest) = newest {
        newest.check_rollback(&signed)?;
    }
    search.edge.versions.record(&search.resource, &signed);

    let size = signed.pieces.size();
    let ResponsePart { mut head, bytes } =
        ResponsePart::select(request, signed.status, signed.headers.clone(), size);
    let now = SystemTime::now();
    let date = httpdate::fmt_http_date(now).try_into();
    (head.headers_mut()).insert(DATE, date.expect("a date is ASCII"));
    head.extensions_mut()
        .insert(Deadline(signed.expires.try_into().unwrap_or(now)));
    let mut body = None;
    if !bytes.is_empty() {
        let (documents, client) = (&search.edge.metalinks, &search.network.client);
        let mut transfer = VerifiedTransfer {
            source: Some(MirrorBody::new(fetched.response, size)?),
            list: documents
                .piece_list(client, mirror, &search.resource, &signed)
                .await?,
            etag: signed.etag().clone(),
            wanted: bytes,
            mirror: mirror.clone(),
        };
        head.extensions_mut().insert(transfer.list.clone());
        body = Some((transfer.piece(search).await?, transfer));
    }
    Ok(Fetched {
        response: head.map(|()| body),
        link: fetched.link,
        usage: fetched.usage,
        allowed_clients: fetched.allowed_clients,
    })
}

/// Requests the resource and verifies its headers. Only the client's conditional and range headers
/// are forwarded, to save bytes, so a mirror sees no cookie or credential.
async fn fetch_signed_head(
    search: &MirrorSearch,
    mirror: &RemoteServer,
    request: &request::Parts,
) -> Result<(Fetched, SignedHead), MirrorError> {
    let plain = NameRequest::new(request.method.clone(), search.resource.target());
    let mut conditional = plain.clone();
    for name in [IF_NONE_MATCH, IF_RANGE] {
        if let Some(value) = request.headers.get(&name) {
            conditional = conditional.header(name, value.clone());
        }
    }
    if let Some(range) = single_range(request) {
        conditional = conditional.header(RANGE, in_whole_pieces(range).to_header());
    }
    let client = &search.network.client;
    let verify = |Fetched { response, .. }: &Fetched| {
        SignedHead::verify(
            &search.resource,
            response.status(),
            response.headers(),
            Timestamp::now(),
        )
    };
    let mut fetched = client.send(mirror, conditional).await?;
    let mut signed = verify(&fetched);
    // A well-behaved cache may omit the signature from a 304 or 416, so retry unconditionally.
    if matches!(fetched.response.status().as_u16(), 304 | 416) && signed.is_err() {
        fetched = client.send(mirror, plain).await?;
        signed = verify(&fetched);
    }
    match signed {
        Ok(signed) => Ok((fetched, signed)),
        Err(SignatureError::Unsigned) if is_mirror_error(fetched.response.status()) => {
            Err(mirror_error(mirror, fetched.response).await)
        }
        Err(error) => Err(error.into()),
    }
}

/// Whether a status reports a problem with the mirror itself, and says nothing about the content.
fn is_mirror_error(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 403 | 407 | 408 | 414 | 429)
}

/// Builds the error. Quotes the error page only if the operator configured this server.
async fn mirror_error(mirror: &RemoteServer, response: Response<Download>) -> MirrorError {
    let status = response.status();
    let media_type = response.headers().get(CONTENT_TYPE);
    let is_text = media_type.is_some_and(|value| value.as_bytes().starts_with(b"text/plain"));
    if mirror.trust == ServerTrust::Operator
        && is_text
        && let Ok(page) = read_up_to(response.into_body(), MAX_ERROR_PAGE_LEN).await
    {
        let page = String::from_utf8_lossy(&page[..page.len().min(MAX_ERROR_PAGE_LEN)]);
        let why = page.strip_prefix(&status.to_string()).unwrap_or(&page);
        return MirrorError::StatusWithReason(status, why.trim().to_owned());
    }
    MirrorError::Status(status)
}

/// Aligns a range to the default piece length, since the real one is not known yet. If that guess
/// is wrong, the transfer sends another request.
fn in_whole_pieces(range: RangeSpec) -> RangeSpec {
    const WITHIN: u64 = PieceLayout::DEFAULT_LENGTH - 1;
    match range {
        RangeSpec::Span { first, last } => RangeSpec::Span {
            first: first & !WITHIN,
            last: last.map(|last| last | WITHIN),
        },
        RangeSpec::Suffix(count) => RangeSpec::Suffix(count.saturating_add(WITHIN)),
    }
}

const MAX_ERROR_PAGE_LEN: usize = 2048;
