//! Tells a client what went wrong: in `Proxy-Status` (RFC 9209), and in a page or plain text.
//!
//! Invariant: internal addresses and link names go only to the log and to trusted clients. They
//! are never in the page that a browser shows.

mod explanation;

use http::header::{
    ALLOW, CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, CONTENT_SECURITY_POLICY, CONTENT_TYPE,
    PROXY_AUTHENTICATE, RETRY_AFTER, X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use jiff::Timestamp;
use quick_xml::escape::escape;

use self::explanation::ErrorExplanation;
use super::body::Content;
use super::error::{ProxyError, UpstreamError};
use super::request_log::RequestLog;
use crate::egress::EgressError;
use crate::proxy::telemetry::request_id::RequestId;

/// Among the extensions of an error response, until [`write`] knows who it is for.
#[derive(Clone)]
struct ErrorReport {
    kind: &'static str,
    message: String,
    /// Whether the message may name internal addresses or links.
    is_internal: bool,
}

struct ErrorPage<'a> {
    status: StatusCode,
    site: Option<&'a str>,
    explanation: ErrorExplanation,
    contact: &'a str,
    id: RequestId,
}

/// Adds the error's headers, and what [`write`] needs for the body.
pub fn describe(error: &ProxyError, response: &mut Response<Content>) {
    response.extensions_mut().insert(ErrorReport {
        kind: error.classify().1,
        message: error.to_string(),
        is_internal: is_internal(error),
    });
    let headers = response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    if let Some(wait) = error.retry_after() {
        headers.insert(RETRY_AFTER, (wait.as_secs() + 1).into());
    }
    match error {
        ProxyError::NoCredentials => {
            let challenge = r#"Basic realm="farthing", charset="UTF-8""#;
            headers.insert(PROXY_AUTHENTICATE, HeaderValue::from_static(challenge));
        }
        ProxyError::AmbiguousFraming | ProxyError::TransferCoding => {
            headers.insert(CONNECTION, HeaderValue::from_static("close"));
        }
        ProxyError::Upstream(UpstreamError::ReadOnly) => {
            headers.insert(ALLOW, HeaderValue::from_static("GET, HEAD"));
        }
        _ => {}
    }
}

fn is_internal(error: &ProxyError) -> bool {
    match error {
        ProxyError::Upstream(cause) | ProxyError::CannotRevalidate(cause) => matches!(
            cause,
            UpstreamError::Egress(EgressError::Links { .. })
                | UpstreamError::Edge(_)
                | UpstreamError::OutOfMemory(_)
        ),
        _ => error.classify().0.is_server_error(),
    }
}

/// Logs the error that `response` was made from, if any, and writes its body for this client.
pub fn write(response: &mut Response<Content>, log: &mut RequestLog) {
    let Some(report) = response.extensions_mut().remove::<ErrorReport>() else {
        return;
    };
    log.record_error(&report.message, report.is_internal);
    let status = response.status();
    let page = ErrorPage {
        status,
        site: log.url.as_ref().map(|url| url.host()),
        explanation: ErrorExplanation::of(status, report.kind),
        contact: log.contact().unwrap_or("the person who runs this proxy"),
        id: log.id,
    };
    let public = Some(&*report.message).filter(|_| !report.is_internal);
    let details = public.or(log.is_trusted().then_some(&report.message));
    let (content_type, body) = match log.wants_html {
        true => (HTML, page.html(public)),
        false => (TEXT, page.text(details)),
    };
    let headers = response.headers_mut();
    let details = details.unwrap_or(page.explanation.problem);
    headers.insert(PROXY_STATUS, proxy_status(report.kind, details));
    let id = HeaderValue::try_from(page.id.to_string()).expect("an id is hexadecimal");
    headers.insert(X_REQUEST_ID, id);
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(CSP));
    headers.insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(CONTENT_LENGTH, body.len().into());
    *response.body_mut() = Content::Whole(body.into());
}

impl ErrorPage<'_> {
    fn title(&self) -> String {
        format!("Cannot open {}", self.site.unwrap_or("this page"))
    }

    fn text(&self, details: Option<&str>) -> String {
        let ErrorExplanation { problem, advice } = self.explanation;
        let explained = || format!("{}. {problem} {advice}", self.title());
        let message = details.map_or_else(explained, str::to_owned);
        format!(
            "{}\n\nfarthing: {message}\n\nIf you need help, ask {} and give the request id {}.\n",
            self.status, self.contact, self.id
        )
    }

    fn html(&self, details: Option<&str>) -> String {
        let details = details.map(|text| format!("Details: {text}."));
        let fields = [
            ("{title}", self.title()),
            ("{problem}", self.explanation.problem.to_owned()),
            ("{advice}", self.explanation.advice.to_owned()),
            ("{id}", self.id.to_string()),
            ("{status}", self.status.to_string()),
            ("{time}", Timestamp::now().strftime("%F %T UTC").to_string()),
            ("{contact}", self.contact.to_owned()),
            ("{detail}", details.unwrap_or_default()),
        ];
        let template = include_str!("page.html").to_owned();
        (fields.iter()).fold(template, |page, (name, text)| {
            page.replace(name, &escape(text))
        })
    }
}

fn proxy_status(kind: &str, message: &str) -> HeaderValue {
    let plain = |character| match character {
        '"' => '\'',
        '\\' => '/',
        '\n' => ' ',
        ' '..='~' => character,
        _ => '?',
    };
    let details: String = message.chars().take(MAX_DETAILS_LEN).map(plain).collect();
    HeaderValue::try_from(format!("farthing; error={kind}; details=\"{details}\""))
        .expect("only visible ASCII is left")
}

const PROXY_STATUS: HeaderName = HeaderName::from_static("proxy-status");
const MAX_DETAILS_LEN: usize = 400;
const X_REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
pub const TEXT: &str = "text/plain; charset=utf-8";
const HTML: &str = "text/html; charset=utf-8";
const CSP: &str = "default-src 'none'; style-src 'unsafe-inline'";
