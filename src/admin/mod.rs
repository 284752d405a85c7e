//! The admin port: metrics, health check, dashboard, and the API that the dashboard and CLI use.

mod api;
mod dashboard;
mod exposition;
mod gate;
mod metrics;
mod peers;
mod refusal;
mod status;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, X_CONTENT_TYPE_OPTIONS};
use http::{HeaderValue, Method, Request, Response, request};
use http_body_util::Full;
use hyper::body::Incoming;

pub use self::api::Purged;
use self::refusal::Refusal;
use self::status::Status;
use crate::proxy::Proxy;

/// The state needed to answer an admin request, and the sender's address.
pub struct Setting {
    pub proxy: Arc<Proxy>,
    /// The number of open client connections.
    pub connections: usize,
    pub operator: IpAddr,
}

pub async fn handle(setting: Setting, request: Request<Incoming>) -> Response<Full<Bytes>> {
    let (request, _) = request.into_parts();
    // A purge by prefix walks the whole store, and a past bill is read from disk.
    let routed = tokio::task::spawn_blocking(move || route(&setting, &request));
    let routed = routed
        .await
        .unwrap_or_else(|error| Err(Refusal::failed(error)));
    let mut response = match routed {
        Ok(page) => page.into_response(),
        Err(refusal) => refusal.into_response(),
    };
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(
        CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(dashboard::POLICY),
    );
    response.map(Full::from)
}

fn route(setting: &Setting, request: &request::Parts) -> Result<Page, Refusal> {
    let (proxy, path) = (&setting.proxy, request.uri.path());
    // A load balancer's probe has no token and may send any Host. `/healthz` reveals nothing.
    if path != "/healthz" {
        gate::admit(&proxy.config.access, request)?;
    }
    let query = api::Query::of(&request.uri);
    let needs = |method: Method| match request.method == method
        || (method == Method::GET && request.method == Method::HEAD)
    {
        true => Ok(()),
        false => Err(Refusal::Method(method)),
    };
    needs(if matches!(path, "/api/purge" | "/api/prefetch") {
        Method::POST
    } else {
        Method::GET
    })?;
    if let Some((content_type, text)) = dashboard::file(path) {
        return Ok(Page(content_type, text.into()));
    }
    match path {
        "/healthz" => Ok(Page(TEXT, "ok\n".into())),
        "/metrics" => Ok(Page(
            metrics::CONTENT_TYPE,
            metrics::render(proxy, setting.connections),
        )),
        "/api" => Ok(Page(TEXT, INDEX.into())),
        "/api/bill" => Page::json(&api::bill(proxy, &query)?),
        "/api/explain" => Page::json(&api::explain(proxy, &query)?),
        "/api/prefetch" => Page::json(&api::prefetch(proxy, setting.operator, &query)?),
        "/api/purge" => Page::json(&api::purge(proxy, &query)?),
        "/api/status" => Page::json(&Status::of(proxy)),
        _ => Err(Refusal::NotFound(format!(
            "{path} was not found; /api lists the endpoints"
        ))),
    }
}

/// A content type and a body.
struct Page(&'static str, String);

impl Page {
    fn json(value: &impl serde::Serialize) -> Result<Self, Refusal> {
        let text = serde_json::to_string(value).map_err(Refusal::failed)?;
        Ok(Self("application/json", text))
    }

    fn into_response(self) -> Response<String> {
        let mut response = Response::new(self.1);
        response
            .headers_mut()
            .insert(CONTENT_TYPE, HeaderValue::from_static(self.0));
        response
    }
}

const TEXT: &str = "text/plain; charset=utf-8";
const INDEX: &str = "farthing

GET  /
GET  /metrics
GET  /healthz
GET  /api/bill[?period=2026-11][&top=10]
GET  /api/status
GET  /api/explain?url=URL
POST /api/prefetch?url=URL&limit=MONEY[&now=true]
POST /api/purge?url=URL | prefix=URL | group=NAME [&soft=true]
";
