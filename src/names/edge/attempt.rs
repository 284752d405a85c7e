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

use super::fault::Fault;
use super::search::Search;
use super::source::{SILENCE, Source, read_up_to};
use super::transfer::Transfer;
use crate::egress::{Download, Fetched};
use crate::names::client::{Call, Server, Trust};
use crate::names::part::{Part, single_range};
use crate::names::wire::{Pieces, SealError, Sealed};
use crate::rules::{Deadline, RangeSpec};

/// The body is `None` if empty. Otherwise it is the first piece and the transfer for the rest.
pub async fn attempt(
    search: &Search,
    mirror: &Server,
    request: &request::Parts,
) -> Result<Fetched<Option<(Vec<Bytes>, Transfer)>>, Fault> {
    // Read this first: a newer version that a concurrent request sees later is no rollback.
    let newest = search.edge.versions.newest(&search.resource);
    let asking = ask(search, mirror, request);
    let (fetched, sealed) = match search.has_alternative() {
        true => timeout(SILENCE, asking).await.map_err(|_| Fault::Slow)??,
        false => asking.await?,
    };
    if let Some(newest) = newest {
        newest.allows(&sealed)?;
    }
    search.edge.versions.note(&search.resource, &sealed);

    let size = sealed.pieces.size();
    let Part { mut head, bytes } =
        Part::select(request, sealed.status, sealed.headers.clone(), size);
    let now = SystemTime::now();
    let date = httpdate::fmt_http_date(now).try_into();
    (head.headers_mut()).insert(DATE, date.expect("a date is ASCII"));
    head.extensions_mut()
        .insert(Deadline(sealed.expires.try_into().unwrap_or(now)));
    let mut body = None;
    if !bytes.is_empty() {
        let (documents, client) = (&search.edge.documents, &search.network.client);
        let mut transfer = Transfer {
            source: Some(Source::new(fetched.response, size)?),
            list: documents
                .piece_list(client, mirror, &search.resource, &sealed)
                .await?,
            etag: sealed.etag().clone(),
            wanted: bytes,
            mirror: mirror.clone(),
        };
        head.extensions_mut().insert(transfer.list.clone());
        body = Some((transfer.piece(search).await?, transfer));
    }
    Ok(Fetched {
        response: head.map(|()| body),
        link: fetched.link,
        tab: fetched.tab,
        audience: fetched.audience,
    })
}

/// Requests the resource and verifies its headers. Only the client's conditional and range headers
/// are forwarded, to save bytes, so a mirror sees no cookie or credential.
async fn ask(
    search: &Search,
    mirror: &Server,
    request: &request::Parts,
) -> Result<(Fetched, Sealed), Fault> {
    let plain = Call::new(request.method.clone(), search.resource.target());
    let mut sparing = plain.clone();
    for name in [IF_NONE_MATCH, IF_RANGE] {
        if let Some(value) = request.headers.get(&name) {
            sparing = sparing.header(name, value.clone());
        }
    }
    if let Some(range) = single_range(request) {
        sparing = sparing.header(RANGE, in_whole_pieces(range).to_header());
    }
    let client = &search.network.client;
    let open = |Fetched { response, .. }: &Fetched| {
        Sealed::open(
            &search.resource,
            response.status(),
            response.headers(),
            Timestamp::now(),
        )
    };
    let mut fetched = client.send(mirror, sparing).await?;
    let mut sealed = open(&fetched);
    // A well-behaved cache may omit the signature from a 304 or 416, so retry unconditionally.
    if matches!(fetched.response.status().as_u16(), 304 | 416) && sealed.is_err() {
        fetched = client.send(mirror, plain).await?;
        sealed = open(&fetched);
    }
    match sealed {
        Ok(sealed) => Ok((fetched, sealed)),
        Err(SealError::Unsigned) if is_excuse(fetched.response.status()) => {
            Err(excuse(mirror, fetched.response).await)
        }
        Err(error) => Err(error.into()),
    }
}

/// Whether a status reports a problem with the mirror itself, and says nothing about the content.
fn is_excuse(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 403 | 407 | 408 | 414 | 429)
}

/// Builds the error. Quotes the error page only if the operator configured this server.
async fn excuse(mirror: &Server, response: Response<Download>) -> Fault {
    let status = response.status();
    let media_type = response.headers().get(CONTENT_TYPE);
    let is_text = media_type.is_some_and(|value| value.as_bytes().starts_with(b"text/plain"));
    if mirror.trust == Trust::Operator
        && is_text
        && let Ok(page) = read_up_to(response.into_body(), LONGEST_EXCUSE).await
    {
        let page = String::from_utf8_lossy(&page[..page.len().min(LONGEST_EXCUSE)]);
        let why = page.strip_prefix(&status.to_string()).unwrap_or(&page);
        return Fault::Excuse(status, why.trim().to_owned());
    }
    Fault::Status(status)
}

/// Aligns a range to the default piece length, since the real one is not known yet. If that guess
/// is wrong, the transfer sends another request.
fn in_whole_pieces(range: RangeSpec) -> RangeSpec {
    const WITHIN: u64 = Pieces::USUAL_LENGTH - 1;
    match range {
        RangeSpec::Span { first, last } => RangeSpec::Span {
            first: first & !WITHIN,
            last: last.map(|last| last | WITHIN),
        },
        RangeSpec::Suffix(count) => RangeSpec::Suffix(count.saturating_add(WITHIN)),
    }
}

const LONGEST_EXCUSE: usize = 2048;
