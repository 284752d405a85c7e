//! The admin port: metrics, health check, dashboard, and the API that the dashboard and CLI use.

mod api;
mod auth;
mod dashboard;
mod delta_metrics;
mod error;
pub mod explain;
mod exposition;
mod metrics;
mod peers;
pub mod prefetch;
mod remedies;
mod status;
mod team_metrics;

use std::net::IpAddr;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{
    ACCEPT, AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, Request, Response, request};
use http_body_util::Full;
use hyper::body::Incoming;

pub use self::api::PurgeResponse;
use self::error::ApiError;
use self::status::StatusReport;
use crate::proxy::Proxy;

/// The state needed to answer an admin request, and the sender's address.
pub struct AdminContext {
    pub proxy: Arc<Proxy>,
    /// The number of open client connections.
    pub connections: usize,
    pub operator: IpAddr,
}

pub async fn handle(context: AdminContext, request: Request<Incoming>) -> Response<Full<Bytes>> {
    let (request, _) = request.into_parts();
    let headers = &request.headers;
    let accept = headers.get(ACCEPT).and_then(|it| it.to_str().ok());
    let wants_page = request.uri.path() == "/" && accept.is_some_and(|it| it.contains("text/html"));
    // The browser's own dialog suits a first visit. After that, the page's form says what is wrong.
    let shows_form = headers.contains_key("x-requested-with")
        || (wants_page && headers.contains_key(AUTHORIZATION));
    let mut response = match respond(context, request).await {
        Ok(page) => page.into_response(),
        // The dashboard asks the API, and so shows the error, or a form for the token.
        Err(error) if wants_page => {
            let (mut head, _) = error.into_response().into_parts();
            let (content_type, page) = dashboard::INDEX;
            (head.headers).insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
            Response::from_parts(head, page.to_owned())
        }
        Err(error) => error.into_response(),
    };
    let headers = response.headers_mut();
    // A Basic challenge would open the browser's own dialog over that form.
    if shows_form && headers.contains_key(WWW_AUTHENTICATE) {
        headers.insert(WWW_AUTHENTICATE, error::BEARER_CHALLENGE);
    }
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(
        CONTENT_SECURITY_POLICY,
        HeaderValue::from_static(dashboard::CSP),
    );
    response.map(Full::from)
}

async fn respond(
    context: AdminContext,
    request: request::Parts,
) -> Result<AdminResponse, ApiError> {
    auth::throttle(&context.proxy, context.operator, &request.headers).await?;
    // A purge and a past bill wait for the disk.
    let routed = tokio::task::spawn_blocking(move || route(&context, &request));
    routed.await.map_err(ApiError::internal)?
}

fn route(context: &AdminContext, request: &request::Parts) -> Result<AdminResponse, ApiError> {
    let (proxy, path) = (&context.proxy, request.uri.path());
    // A load balancer's probe has no token and may send any Host. `/healthz` reveals nothing,
    // and neither do the dashboard's scripts, which a browser needs in order to sign in.
    if path != "/healthz" && !path.starts_with("/dashboard/") {
        auth::authorize(&proxy.config.access, request)?;
    }
    let query = api::Query::of(&request.uri);
    let needs = |method: Method| match request.method == method
        || (method == Method::GET && request.method == Method::HEAD)
    {
        true => Ok(()),
        false => Err(ApiError::MethodNotAllowed(method)),
    };
    needs(if matches!(path, "/api/purge" | "/api/prefetch") {
        Method::POST
    } else {
        Method::GET
    })?;
    if let Some((content_type, text)) = dashboard::file(path) {
        return Ok(AdminResponse(content_type, text.into()));
    }
    match path {
        "/healthz" => Ok(AdminResponse(TEXT, "ok\n".into())),
        "/metrics" => Ok(AdminResponse(
            metrics::CONTENT_TYPE,
            metrics::render(proxy, context.connections),
        )),
        "/api" => Ok(AdminResponse(TEXT, INDEX.into())),
        "/api/bill" => AdminResponse::json(&api::bill(proxy, &query)?),
        "/api/explain" => AdminResponse::json(&api::explain(proxy, &query)?),
        "/api/mirrors" => AdminResponse::json(&api::mirrors(proxy, &query)?),
        "/api/prefetch" => AdminResponse::json(&api::prefetch(proxy, context.operator, &query)?),
        "/api/purge" => AdminResponse::json(&api::purge(proxy, &query)?),
        "/api/status" => AdminResponse::json(&StatusReport::of(proxy)),
        _ => Err(ApiError::NotFound(format!(
            "{path} was not found; /api lists the endpoints"
        ))),
    }
}

/// A content type and a body.
struct AdminResponse(&'static str, String);

impl AdminResponse {
    fn json(value: &impl serde::Serialize) -> Result<Self, ApiError> {
        let text = serde_json::to_string(value).map_err(ApiError::internal)?;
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
GET  /readyz
GET  /api/bill[?period=2026-11][&top=10]
GET  /api/status
GET  /api/explain?url=URL
GET  /api/mirrors[?proxy=URL]
POST /api/prefetch?url=URL&limit=MONEY[&max_bytes=COUNT][&now=true]
POST /api/purge?url=URL | prefix=URL | group=NAME [&soft=true]
";
