//! Remembers which credentials a mirror's upstream has accepted, for use in an outage.
//!
//! Invariant: an acceptance holds for one version of one object, and for at most an hour.

use std::borrow::Cow;
use std::time::{Duration, SystemTime};

use http::header::{AUTHORIZATION, CDN_CACHE_CONTROL, ETAG, LAST_MODIFIED, VARY};
use http::{HeaderMap, HeaderValue};

use crate::http_cache::StoredResponse;
use crate::presets::{self, CredentialsHash, MirrorRule};
use crate::proxy::context::mirror_records::{MirrorRecord, RecordId};
use crate::proxy::context::request::RequestContext;

pub fn record(ctx: &RequestContext, rule: &MirrorRule, version: &HeaderValue) {
    let Some(id) = record_id(ctx, rule, version) else {
        return;
    };
    let records = &ctx.proxy.mirror_records;
    if records.get(id).is_none_or(|it| it.age() > RENEWAL_INTERVAL) {
        records.renew(id, MirrorRecord::Accepted);
    }
    ctx.proxy.mirror_auth.record_blob(&ctx.url, rule);
}

pub fn revoke(ctx: &RequestContext, rule: &MirrorRule, version: &HeaderValue) {
    if let Some(id) = record_id(ctx, rule, version) {
        ctx.proxy.mirror_records.remove(id);
    }
}

pub fn holds(ctx: &RequestContext, rule: &MirrorRule, version: &HeaderValue) -> bool {
    record_id(ctx, rule, version).is_some_and(|id| ctx.proxy.mirror_records.get(id).is_some())
}

/// A date does not identify an index, which may differ between users.
pub fn version<'a>(rule: &MirrorRule, response: &'a HeaderMap) -> Option<&'a HeaderValue> {
    (response.get(ETAG)).or(response.get(LAST_MODIFIED).filter(|_| rule.is_file()))
}

pub fn stored_version<'a>(
    rule: &MirrorRule,
    stored: &'a StoredResponse,
) -> Option<&'a HeaderValue> {
    (stored.header(&ETAG)).or(stored.header(&LAST_MODIFIED).filter(|_| rule.is_file()))
}

/// Gives a version of its own to a private response that has none, so that it can be stored for
/// the credentials that fetched it.
pub fn ensure_version(ctx: &RequestContext, rule: &MirrorRule, response: &mut HeaderMap) {
    if version(rule, response).is_none()
        && !presets::says_no_store(response.get(CDN_CACHE_CONTROL))
        && let Some(credentials) = credentials(ctx, rule)
    {
        response.insert(ETAG, presets::local_etag(rand::random()));
        // Otherwise each user's copy replaces the last. This puts a hash of the header on disk.
        if !credentials.is_guessable && !rule.is_file() {
            response.append(VARY, HeaderValue::from_name(AUTHORIZATION));
        }
    }
}

fn record_id(ctx: &RequestContext, rule: &MirrorRule, version: &HeaderValue) -> Option<RecordId> {
    let credentials = credentials(ctx, rule)?;
    Some(RecordId::accepted(
        &rule.key,
        version.as_bytes(),
        &credentials,
    ))
}

/// The clients for which farthing logs in count as one, who keeps its access to a copy that
/// another client's own credentials have made private.
fn credentials(ctx: &RequestContext, rule: &MirrorRule) -> Option<CredentialsHash> {
    let mut headers = Cow::Borrowed(&ctx.request.headers);
    if ctx.origin().has_credentials() && !headers.contains_key(AUTHORIZATION) {
        let placeholder = HeaderValue::from_static("held");
        headers.to_mut().insert(AUTHORIZATION, placeholder);
    }
    rule.fingerprint(&ctx.url, &headers, SystemTime::now())
}

/// Each renewal is a line in the journal.
const RENEWAL_INTERVAL: Duration = Duration::from_secs(30);
