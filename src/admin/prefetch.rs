//! Fetches a URL into the store on the operator's word, within a spending limit.

use std::net::IpAddr;
use std::sync::Arc;

use http::{Method, Request, StatusCode};
use http_body_util::BodyExt;
use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::billing::{self, Money, Quote};
use crate::http_cache::{self, RequestUrl};
use crate::proxy::context::body::Body;
use crate::proxy::context::client::{Client, Connection};
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::peer_request::Trigger;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::shared::Proxy;
use crate::proxy::telemetry::cache_status::UpstreamKind;
use crate::proxy::{cache, mirror};

pub struct PrefetchRequest {
    pub target: RequestUrl,
    pub limit: Money,
    /// Whether to do nothing unless this is the cheapest time of the coming day.
    pub may_wait: bool,
    /// Whom the destination guard and the ledger take for the client.
    pub operator: IpAddr,
}

#[derive(Deserialize, Serialize)]
pub struct PrefetchReport {
    pub url: String,
    pub result: PrefetchOutcome,
    /// For `not-stored` and `failed`.
    pub reason: Option<String>,
    /// For `later`.
    pub until: Option<Timestamp>,
    /// Those that were bought, and their cost at the marginal price.
    pub bytes: u64,
    pub cost: f64,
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

pub async fn prefetch(proxy: Arc<Proxy>, job: PrefetchRequest) -> PrefetchReport {
    let mut report = PrefetchReport {
        url: job.target.to_string(),
        result: PrefetchOutcome::Failed,
        reason: None,
        until: None,
        bytes: 0,
        cost: 0.0,
    };
    match run(&proxy, &job, &mut report).await {
        Ok(result) => report.result = result,
        Err(reason) => report.reason = Some(reason),
    }
    report
}

async fn run(
    proxy: &Arc<Proxy>,
    job: &PrefetchRequest,
    report: &mut PrefetchReport,
) -> Result<PrefetchOutcome, String> {
    let get = context(proxy, job, Method::GET);
    if cache::is_stored(&get).await {
        return Ok(PrefetchOutcome::AlreadyStored);
    }
    let (quote, cheapest) = prices(&get).ok_or("every link is stopped")?;
    if job.may_wait && cheapest > Timestamp::now() {
        report.until = Some(cheapest);
        return Ok(PrefetchOutcome::Later);
    }
    // The size is asked for first, since a download that is dropped has already cost something.
    let requests = quote.per_request * 2;
    let is_affordable = |bytes: u64| requests + quote.per_byte * bytes <= job.limit;
    if !is_affordable(0) {
        return Ok(PrefetchOutcome::OverLimit);
    }
    let head = mirror::respond(&context(proxy, job, Method::HEAD)).await;
    report.cost = quote.per_request.to_f64();
    if head
        .as_ref()
        .ok()
        .and_then(length)
        .is_some_and(|length| !is_affordable(length))
    {
        return Ok(PrefetchOutcome::OverLimit);
    }
    let reply = mirror::respond(&get)
        .await
        .map_err(|error: ProxyError| error.to_string())?;
    report.cost = requests.to_f64();
    let (status, code) = (reply.status, reply.response.status());
    if !code.is_success() {
        return Err(format!("the origin answered {code}"));
    }
    let is_fetched = !status.is_hit_anywhere();
    if is_fetched && !status.stored && !matches!(status.peer, Some((UpstreamKind::Owner, _))) {
        report.reason = Some(status.reason().to_owned());
        return Ok(PrefetchOutcome::NotStored);
    }
    let mut body = Body::new(reply.response.into_body(), None);
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|failure| failure.to_string())?;
        if is_fetched {
            report.bytes += frame.data_ref().map_or(0, |data| data.len() as u64);
            report.cost = (requests + quote.per_byte * report.bytes).to_f64();
        }
        if !is_affordable(report.bytes) {
            return Ok(PrefetchOutcome::OverLimit);
        }
    }
    Ok(if is_fetched {
        PrefetchOutcome::Stored
    } else {
        PrefetchOutcome::AlreadyStored
    })
}

fn context(proxy: &Arc<Proxy>, job: &PrefetchRequest, method: Method) -> Arc<RequestContext> {
    let client = Client::new(Connection::new(job.operator, proxy.ports.proxy, false), ());
    let (mut request, ()) = Request::new(()).into_parts();
    request.method = method;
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

/// The price on the link that would be taken now, and when a byte will be cheapest.
fn prices(ctx: &RequestContext) -> Option<(Quote, Timestamp)> {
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
    Some((
        open().next()?.1,
        billing::cheapest_time(tariffs, &now).timestamp(),
    ))
}

fn length(reply: &Reply) -> Option<u64> {
    let length = http_cache::content_length(reply.response.headers());
    length.filter(|_| reply.response.status() == StatusCode::OK)
}
