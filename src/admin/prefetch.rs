//! Fetches a URL into the store on the operator's word, within limits in money and in bytes.

use std::net::IpAddr;
use std::sync::Arc;

use http::header::AUTHORIZATION;
use http::{HeaderMap, Method, Request, StatusCode};
use http_body_util::BodyExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::billing::{self, Hours, Money, Quote};
use crate::egress::FetchOptions;
use crate::http_cache::{self, RequestUrl};
use crate::proxy::context::body::Body;
use crate::proxy::context::client::{Client, Connection};
use crate::proxy::context::peer_request::Trigger;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::shared::Proxy;
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::proxy::{anonymous_token, cache, mirror};

pub struct PrefetchRequest {
    pub target: RequestUrl,
    pub limit: Option<Money>,
    pub max_bytes: Option<u64>,
    /// Sent with each request.
    pub headers: HeaderMap,
    /// Whether the caller needs the body, to find more URLs in it.
    pub wants_body: bool,
    /// Whether to do nothing unless this is the cheapest time of the coming day.
    pub may_wait: bool,
    /// Whom the destination guard and the ledger take for the client.
    pub operator: IpAddr,
}

#[derive(Deserialize, Serialize)]
pub struct PrefetchReport {
    pub url: String,
    pub result: PrefetchOutcome,
    /// For `not-stored` and `failed`, and for any download from an allowance with no limit in bytes.
    pub reason: Option<String>,
    /// For `later`.
    pub until: Option<Timestamp>,
    /// Those that were bought, and their cost at the marginal price.
    pub bytes: u64,
    pub cost: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub body: Option<String>,
}

#[derive(Clone, Copy, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum PrefetchOutcome {
    Stored,
    AlreadyStored,
    Later,
    OverLimit,
    NotStored,
    Failed,
}

/// The terms of the link that would be taken now.
struct PrefetchTerms {
    quote: Quote,
    /// Set if a byte would now come out of an allowance.
    allowance_left: Option<u64>,
    /// When a byte will be cheapest, on any link.
    cheapest: Timestamp,
}

pub async fn prefetch(proxy: Arc<Proxy>, mut job: PrefetchRequest) -> PrefetchReport {
    let mut report = PrefetchReport {
        url: job.target.to_string(),
        result: PrefetchOutcome::Failed,
        reason: None,
        until: None,
        bytes: 0,
        cost: 0.0,
        body: None,
    };
    match run(&proxy, &mut job, &mut report).await {
        Ok(result) => report.result = result,
        Err(reason) => report.reason = Some(reason),
    }
    report
}

async fn run(
    proxy: &Arc<Proxy>,
    job: &mut PrefetchRequest,
    report: &mut PrefetchReport,
) -> Result<PrefetchOutcome, String> {
    let get = context(proxy, job, Method::GET);
    if cache::is_stored(&get).await {
        return match job.wants_body {
            true => download(&get, job, Quote::default(), report).await,
            false => Ok(PrefetchOutcome::AlreadyStored),
        };
    }
    let terms = link_terms(&get).ok_or("every link is stopped")?;
    if job.may_wait && terms.cheapest > Timestamp::now() {
        report.until = Some(terms.cheapest);
        return Ok(PrefetchOutcome::Later);
    }
    if let Some(left) = terms.allowance_left {
        if job.max_bytes.is_none() {
            report.reason = Some(ALLOWANCE_NOTE.to_owned());
        }
        // The price is 0 only up to the end of the allowance.
        if job.limit == Some(Money::ZERO) {
            job.max_bytes = Some(job.max_bytes.map_or(left, |max| max.min(left)));
        }
    }
    if !job.can_afford(terms.quote, 0) || job.max_bytes == Some(0) {
        return Ok(PrefetchOutcome::OverLimit);
    }
    // The size is asked for first, since a download that is dropped has already cost something.
    let length = ask_length(proxy, job).await;
    report.cost = terms.quote.per_request.to_f64();
    if length.is_some_and(|length| !job.can_afford(terms.quote, length)) {
        return Ok(PrefetchOutcome::OverLimit);
    }
    download(&context(proxy, job, Method::GET), job, terms.quote, report).await
}

/// If a registry asks for a token that anyone can get, the job keeps it.
async fn ask_length(proxy: &Arc<Proxy>, job: &mut PrefetchRequest) -> Option<u64> {
    let ctx = context(proxy, job, Method::HEAD);
    let mut head = mirror::respond(&ctx).await.ok()?.response;
    if head.status() == StatusCode::UNAUTHORIZED {
        let options = FetchOptions::new(ctx.origin().clone(), ctx.payer());
        let token = anonymous_token(&ctx, &options, head.headers()).await?;
        job.headers.insert(AUTHORIZATION, token);
        let ctx = context(proxy, job, Method::HEAD);
        head = mirror::respond(&ctx).await.ok()?.response;
    }
    http_cache::content_length(head.headers()).filter(|_| head.status() == StatusCode::OK)
}

async fn download(
    ctx: &Arc<RequestContext>,
    job: &PrefetchRequest,
    quote: Quote,
    report: &mut PrefetchReport,
) -> Result<PrefetchOutcome, String> {
    let reply = (mirror::respond(ctx).await).map_err(|error| error.to_string())?;
    report.cost = cost(quote, 0).to_f64();
    let (status, code) = (reply.status, reply.response.status());
    if !code.is_success() {
        return Err(format!("the origin answered {code}"));
    }
    let outcome = if status.is_hit_anywhere() {
        PrefetchOutcome::AlreadyStored
    } else if status.stored || matches!(status.peer, Some((UpstreamKind::Owner, _))) {
        PrefetchOutcome::Stored
    } else {
        report.reason = Some(status.reason().to_owned());
        PrefetchOutcome::NotStored
    };
    if outcome == PrefetchOutcome::NotStored && !job.wants_body {
        return Ok(outcome);
    }
    let (mut body, mut text) = (Body::new(reply.response.into_body(), None), Vec::new());
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|failure| failure.to_string())?;
        let data = frame.into_data().unwrap_or_default();
        if outcome != PrefetchOutcome::AlreadyStored {
            report.bytes += data.len() as u64;
            report.cost = cost(quote, report.bytes).to_f64();
        }
        if !job.can_afford(quote, report.bytes) {
            return Ok(PrefetchOutcome::OverLimit);
        }
        if job.wants_body {
            text.extend_from_slice(&data);
        }
        if text.len() > MAX_BODY_LEN {
            return Err("the index is too large to read".to_owned());
        }
    }
    report.body = (job.wants_body).then(|| String::from_utf8_lossy(&text).into_owned());
    Ok(outcome)
}

impl PrefetchRequest {
    fn can_afford(&self, quote: Quote, bytes: u64) -> bool {
        self.limit.is_none_or(|limit| cost(quote, bytes) <= limit)
            && self.max_bytes.is_none_or(|max| bytes <= max)
    }
}

/// Of a `HEAD` and a `GET`.
fn cost(quote: Quote, bytes: u64) -> Money {
    quote.per_request + quote.cost(bytes)
}

fn context(proxy: &Arc<Proxy>, job: &PrefetchRequest, method: Method) -> Arc<RequestContext> {
    let client = Client::new(Connection::new(job.operator, proxy.ports.proxy, false), ());
    let (mut request, ()) = Request::new(()).into_parts();
    (request.method, request.headers) = (method, job.headers.clone());
    let mut ctx = RequestContext::new(
        proxy.clone(),
        client.into(),
        request,
        job.target.clone(),
        None,
    );
    ctx.trigger = Trigger::Prefetch;
    mirror::with_known_file(&ctx.into())
}

fn link_terms(ctx: &RequestContext) -> Option<PrefetchTerms> {
    let config = &ctx.proxy.config;
    let candidates = ctx
        .proxy
        .egress
        .candidates(ctx.origin(), &ctx.url.to_uri()?);
    let open = || {
        candidates
            .iter()
            .filter_map(|link| Some((link, link.quote?)))
    };
    let working = open().filter(|(link, _)| link.health.is_usable());
    let tariffs = working.map(|(link, quote)| (&config.links[link.link.0].tariff, quote));
    let now = Timestamp::now().to_zoned_datetime(config.billing.time_zone.clone());
    let (link, quote) = open().next()?;
    let tariff = &config.links[link.link.0].tariff;
    let is_free = |hours: &Hours| hours.contains(now.time()) && hours.per_byte == Money::ZERO;
    let allowance_left = || {
        let links = ctx.proxy.accounting.current_statement().links;
        let own = links.into_iter().find(|it| *it.row.name == *link.name)?;
        own.allowance_bytes_left.filter(|&left| left > 0)
    };
    let has_allowance = tariff.allowance > 0 && !tariff.hours.iter().any(is_free);
    Some(PrefetchTerms {
        quote,
        allowance_left: has_allowance.then(allowance_left).flatten(),
        cheapest: billing::cheapest_time(tariffs, &now).timestamp(),
    })
}

const ALLOWANCE_NOTE: &str = "counts against the link's allowance, which --max-bytes can limit";
const MAX_BODY_LEN: usize = 48 << 20;
