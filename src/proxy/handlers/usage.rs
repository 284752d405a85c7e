//! `/_farthing/usage`: what the client that asks has used, and what it has left.
//!
//! Invariant: the principal alone selects the figures, so nobody can ask for another person's.

use std::fmt::Write;

use http::header::{
    ACCEPT, AUTHORIZATION, CACHE_CONTROL, CONTENT_SECURITY_POLICY, WWW_AUTHENTICATE,
    X_CONTENT_TYPE_OPTIONS,
};
use http::{HeaderValue, Method, StatusCode};

use super::local;
use crate::billing::{OwnUsage, SpenderRow};
use crate::config::units::Size;
use crate::proxy::context::error::ProxyError;
use crate::proxy::context::reply::Reply;
use crate::proxy::context::request::RequestContext;

/// Whether the request is for this page, at the proxy's own address or at a mirror's.
pub fn is_requested(ctx: &RequestContext) -> bool {
    ctx.url.path() == PATH
        && matches!(ctx.request.method, Method::GET | Method::HEAD)
        && ctx.hop.is_none()
        && ctx.client.connection.tunnel_to.is_none()
        && (ctx.upstream().is_some() || local::is_for_proxy_itself(ctx))
}

pub fn answer(ctx: &RequestContext) -> Result<Reply, ProxyError> {
    let (access, principal) = (&ctx.proxy.config.access, &ctx.principal);
    let is_known = access.allows(principal.address) || principal.team.is_some();
    let may_log_in = principal.user.is_none() && !access.users.is_empty();
    // Right credentials have been removed by now, so any that are left are wrong.
    let wants_to_log_in =
        ctx.request.uri.query() == Some("login") || ctx.request.headers.contains_key(AUTHORIZATION);
    let mut reply = if may_log_in && (!is_known || wants_to_log_in) {
        challenge()
    } else if is_known || principal.user.is_some() {
        page(
            ctx,
            &ctx.proxy.accounting.own_usage(&ctx.payer()),
            may_log_in,
        )
    } else {
        return Err(ProxyError::NotAClient(principal.address));
    };
    let headers = reply.response.headers_mut();
    headers.insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    headers.insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(CONTENT_SECURITY_POLICY, HeaderValue::from_static(CSP));
    Ok(reply)
}

fn challenge() -> Reply {
    let text = "Log in with your user name and password for this proxy.\n";
    let mut reply = Reply::synthetic(StatusCode::UNAUTHORIZED, DETAIL, "text/plain", text);
    let challenge = HeaderValue::from_static(r#"Basic realm="farthing", charset="UTF-8""#);
    (reply.response.headers_mut()).insert(WWW_AUTHENTICATE, challenge);
    reply
}

/// HTML for a browser, and JSON for anything else.
fn page(ctx: &RequestContext, usage: &OwnUsage, may_log_in: bool) -> Reply {
    let accept = ctx.request.headers.get(ACCEPT);
    if accept.is_some_and(|it| it.to_str().is_ok_and(|it| it.contains("text/html"))) {
        let html = include_str!("usage.html").replace("<!-- usage -->", &html(usage, may_log_in));
        return Reply::synthetic(StatusCode::OK, DETAIL, "text/html; charset=utf-8", html);
    }
    let json = serde_json::to_string_pretty(usage).expect("it has no maps") + "\n";
    Reply::synthetic(StatusCode::OK, DETAIL, "application/json", json)
}

fn html(usage: &OwnUsage, may_log_in: bool) -> String {
    let (period, currency) = (usage.period, &usage.currency);
    let mut html = format!("<p>{} to {}</p>", period.first_day, period.last_day);
    if let Some(user) = &usage.user {
        html += &section(&user.name, &facts(user, currency));
    }
    if let Some(address) = &usage.address {
        let facts = [
            Fact::new("Fetched", size(address.traffic.bytes())),
            Fact::new("Cost", money(address.cost, currency)),
        ];
        html += &section(&address.name, &facts);
    }
    if let Some(team) = &usage.team {
        html += &section(&format!("Team {}", team.name), &facts(team, currency));
    }
    if may_log_in {
        html += r#"<p><a href="?login">Log in</a> if you have a user name for this proxy.</p>"#;
    }
    html
}

struct Fact {
    label: &'static str,
    text: String,
    /// For a limit.
    fraction_used: Option<f64>,
}

impl Fact {
    fn new(label: &'static str, text: String) -> Self {
        Self {
            label,
            text,
            fraction_used: None,
        }
    }

    fn limit(label: &'static str, used: f64, limit: f64, format: impl Fn(f64) -> String) -> Self {
        let text = match limit - used {
            left if left > 0.0 => format!("{} left of {}", format(left), format(limit)),
            _ => format!("All {} used. Cached content still works.", format(limit)),
        };
        Self {
            label,
            text,
            fraction_used: Some(if limit > 0.0 { used / limit } else { 1.0 }),
        }
    }
}

fn facts(row: &SpenderRow, currency: &str) -> Vec<Fact> {
    let money = |amount| money(amount, currency);
    let budget = (row.budget).map(|budget| Fact::limit("Budget", row.cost, budget, money));
    let quota = row.quota.map(|quota| {
        let used = row.quota_bytes_used as f64;
        Fact::limit("Quota", used, quota as f64, |bytes| size(bytes as u64))
    });
    let used = [
        Fact::new("Fetched", size(row.traffic.bytes())),
        Fact::new("Cost", money(row.cost)),
        Fact::new("From the cache", size(row.bytes_from_cache)),
        Fact::new("Saved", money(row.saved)),
    ];
    budget.into_iter().chain(quota).chain(used).collect()
}

fn section(heading: &str, facts: &[Fact]) -> String {
    let mut html = format!("<h2>{}</h2><dl>", escape(heading));
    for Fact {
        label,
        text,
        fraction_used,
    } in facts
    {
        let _ = write!(html, "<dt>{label}</dt><dd>{}", escape(text));
        if let Some(used) = fraction_used {
            let _ = write!(
                html,
                r#"<meter aria-label="Used" value="{used:.3}" high="0.8"></meter>"#
            );
        }
        html += "</dd>";
    }
    html + "</dl>"
}

/// Two decimal places, or as many as it takes to show two digits of a small amount.
fn money(amount: f64, currency: &str) -> String {
    let places = match amount.abs() {
        0.0 => 2.0,
        size => (1.0 - size.log10().floor()).clamp(2.0, 6.0),
    };
    let text = format!("{amount:.0$} {currency}", places as usize);
    text.trim_end().to_owned()
}

fn size(bytes: u64) -> String {
    Size(bytes).rounded()
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}

const PATH: &str = "/_farthing/usage";
const DETAIL: &str = "usage";
const CSP: &str = "default-src 'none'; style-src 'unsafe-inline'; frame-ancestors 'none'";
