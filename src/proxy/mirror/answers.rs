//! Records and replays the answers that the cache does not store: to `HEAD`, redirects, 404s and
//! challenges. A client that misses one of them in an outage fails, whatever else is cached.
//!
//! Invariant: an answer to credentials is replayed only to those credentials, for an hour.

use std::time::{Duration, SystemTime};

use http::header::{CDN_CACHE_CONTROL, CONTENT_LENGTH, LOCATION, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, Method, Response, StatusCode};

use super::rule_of;
use crate::http_cache;
use crate::presets::{self, CredentialsHash};
use crate::proxy::context::body::Content;
use crate::proxy::context::mirror_records::{DatedRecord, MirrorRecord, RecordId, RecordedAnswer};
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::telemetry::cache_status::{CacheStatus, Outcome};

/// Where the answers to one request are recorded.
struct AnswerIds {
    description: RecordId,
    /// An upstream may refuse one spelling of a URL and serve another, so this is by spelling.
    refusal: RecordId,
    challenge: RecordId,
    has_credentials: bool,
    fingerprint: Option<CredentialsHash>,
}

impl AnswerIds {
    fn of(ctx: &RequestContext) -> Self {
        let (rule, headers) = (rule_of(ctx), &ctx.request.headers);
        let (key, variant) = (
            rule.url_key.as_str().as_bytes(),
            rule.accept_variant(headers),
        );
        let digest = rule.digest.as_ref().map(ToString::to_string);
        Self {
            description: RecordId::description(&[
                key,
                &variant,
                digest.unwrap_or_default().as_bytes(),
            ]),
            refusal: RecordId::refusal(&[key, &variant, ctx.url.path().as_bytes()]),
            challenge: RecordId::challenge(&[key]),
            has_credentials: rule.has_credentials(&ctx.url, headers),
            fingerprint: rule.fingerprint(&ctx.url, headers, SystemTime::now()),
        }
    }

    fn private(&self, id: RecordId) -> Option<RecordId> {
        Some(id.for_credentials(self.fingerprint.as_ref()?))
    }
}

/// Notes what the upstream has just answered, in place of what it answered before.
pub fn record(ctx: &RequestContext, response: &Response<Content>) {
    let (records, ids, rule) = (&ctx.proxy.mirror_records, AnswerIds::of(ctx), rule_of(ctx));
    // Without it, this is a node's own answer and not the upstream's.
    let Some(directives) = response.headers().get(CDN_CACHE_CONTROL) else {
        return;
    };
    let is_private = presets::says_private(Some(directives));
    let own = |id| {
        if is_private {
            ids.private(id)
        } else {
            Some(id)
        }
    };
    let is_description =
        ctx.request.method == Method::HEAD && !presets::says_no_store(Some(directives));
    let (kept, outdated) = match response.status().as_u16() {
        200 if is_description => (own(ids.description), [own(ids.refusal), None]),
        200 | 206 | 304 => (None, [own(ids.refusal), None]),
        301..=303 | 307 | 308 if !has_secret_location(response) => {
            (own(ids.refusal), [own(ids.description), None])
        }
        404 | 410 => (own(ids.refusal), [own(ids.description), None]),
        // A registry challenges a client for a token even to read what is public.
        401 if !ids.has_credentials && rule.preset.is_registry => {
            (Some(ids.challenge), [None, None])
        }
        401 if !ids.has_credentials => (
            Some(ids.challenge),
            [own(ids.description), own(ids.refusal)],
        ),
        401 | 403 => (None, [own(ids.description), own(ids.refusal)]),
        _ => return,
    };
    let has_turned_private =
        is_private && rule.preset.is_registry && response.status().is_success();
    let outdated = outdated.into_iter().flatten();
    for id in outdated.chain(has_turned_private.then_some(ids.description)) {
        records.remove(id);
    }
    match kept.map(|id| (id, MirrorRecord::Answer(to_record(ctx, response)))) {
        // The time of these says for how long they may be used.
        Some((id, answer)) if is_private || !rule.not_found_lifetime().is_zero() => {
            records.renew(id, answer)
        }
        Some((id, answer)) => records.put(id, answer),
        None => {}
    }
}

/// Forgets a 404 for a URL that has just been written to.
pub fn forget_refusal(ctx: &RequestContext) {
    let ids = AnswerIds::of(ctx);
    for id in ids.private(ids.refusal).into_iter().chain([ids.refusal]) {
        ctx.proxy.mirror_records.remove(id);
    }
}

/// The upstream's last answer to such a request, for use while it is down.
pub fn replay(ctx: &RequestContext) -> Option<Reply> {
    let (ids, rule) = (AnswerIds::of(ctx), rule_of(ctx));
    let description = (ctx.request.method == Method::HEAD).then_some(ids.description);
    let candidates = [
        description.and_then(|id| ids.private(id)),
        ids.private(ids.refusal),
        description,
        // What is not found without credentials may be found with them.
        (!ids.has_credentials || rule.preset.is_registry).then_some(ids.refusal),
        (!ids.has_credentials).then_some(ids.challenge),
    ];
    let mut found = candidates.into_iter().flatten();
    let reply = found.find_map(|id| to_reply(&*ctx.proxy.mirror_records.get(id)?));
    // The token service is probably down too, and what is public needs no token from the mirror.
    let asks_for_password = |reply: &Reply| {
        let challenge = reply.response.headers().get(WWW_AUTHENTICATE);
        challenge.is_some_and(|it| it.as_bytes().to_ascii_lowercase().starts_with(b"basic"))
    };
    match rule.is_ping() {
        true => reply.filter(asks_for_password).or_else(|| Some(pong())),
        false => reply,
    }
}

/// A 404 that the rule allows to be served again without asking.
pub fn recent_not_found(ctx: &RequestContext) -> Option<Reply> {
    let lifetime = rule_of(ctx).not_found_lifetime();
    let ids = (!lifetime.is_zero()).then(|| AnswerIds::of(ctx))?;
    let id = if ids.has_credentials {
        ids.private(ids.refusal)?
    } else {
        ids.refusal
    };
    let found = (ctx.proxy.mirror_records.get(id)).filter(|it| it.age() < lifetime)?;
    to_reply(&found).filter(|reply| reply.response.status() == StatusCode::NOT_FOUND)
}

/// The public answer to a `HEAD`, if it names a digest for a URL whose file does not change.
pub fn lasting_description(ctx: &RequestContext) -> Option<Reply> {
    let rule = rule_of(ctx);
    let is_wanted =
        rule.is_immutable() && !presets::has_directive(&ctx.request.headers, "no-cache");
    let id = is_wanted.then(|| AnswerIds::of(ctx).description)?;
    let found = ctx.proxy.mirror_records.get(id)?;
    let reply = to_reply(&found).filter(|_| found.age() < DESCRIPTION_LIFETIME)?;
    (rule.digest.is_some() || presets::described_digest(reply.response.headers()).is_some())
        .then_some(reply)
}

fn has_secret_location(response: &Response<Content>) -> bool {
    let location = (response.headers().get(LOCATION)).and_then(|it| it.to_str().ok());
    location.is_none_or(|location| http_cache::redacted(location).is_some())
}

fn to_record(ctx: &RequestContext, response: &Response<Content>) -> RecordedAnswer {
    let is_kept = |name: &str| {
        KEPT_HEADERS.iter().any(|start| name.starts_with(start))
            && (response.status() == StatusCode::OK || !name.starts_with("content-"))
    };
    let headers = response
        .headers()
        .iter()
        .filter(|(name, _)| is_kept(name.as_str()));
    RecordedAnswer {
        url_key: rule_of(ctx).url_key.to_string(),
        status: response.status().as_u16(),
        headers: headers
            .filter_map(|(name, value)| Some((name.to_string(), value.to_str().ok()?.to_owned())))
            .collect(),
    }
}

fn to_reply(found: &DatedRecord) -> Option<Reply> {
    let MirrorRecord::Answer(answer) = &found.record else {
        return None;
    };
    let mut response = Response::new(Content::EMPTY);
    *response.status_mut() = StatusCode::from_u16(answer.status).ok()?;
    for (name, value) in &answer.headers {
        let (name, value) = (
            HeaderName::try_from(name).ok()?,
            HeaderValue::try_from(value).ok()?,
        );
        response.headers_mut().append(name, value);
    }
    if response.status() != StatusCode::OK {
        response.headers_mut().insert(CONTENT_LENGTH, 0.into());
    }
    Some(Reply::new(response, CacheStatus::new(Outcome::Hit)))
}

fn pong() -> Reply {
    let mut reply = Reply::synthetic(StatusCode::OK, "ping", "application/json", "{}");
    let version = HeaderValue::from_static("registry/2.0");
    (reply.response.headers_mut()).insert("docker-distribution-api-version", version);
    reply
}

/// How the names start of the headers that clients act on. The rest differ with each response.
const KEPT_HEADERS: [&str; 17] = [
    "accept-ranges",
    "content-",
    "docker-content-digest",
    "docker-distribution-api-version",
    "etag",
    "last-modified",
    "link",
    "location",
    "www-authenticate",
    "x-amz-checksum-",
    "x-amz-meta-",
    "x-amz-version-id",
    "x-checksum-",
    "x-error-",
    "x-linked-",
    "x-repo-commit",
    "x-xet-",
];

const DESCRIPTION_LIFETIME: Duration = Duration::from_hours(30 * 24);
