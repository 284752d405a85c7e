//! Applies the `[[rule]]` tables to a request.

use std::sync::Arc;

use super::context::error::ProxyError;
use super::context::request::RequestContext;
use crate::config::RuleAction;

/// Refuses a request that a rule denies, whether or not it would be a hit. `logged` is set to the
/// rule that the access log should name.
pub fn check(ctx: &RequestContext, logged: &mut Option<Arc<str>>) -> Result<(), ProxyError> {
    let matches = ctx.access_rules();
    if let Some(rule) = matches.log_only {
        let (host, port, client) = (ctx.url.host(), ctx.url.port(), ctx.principal.address);
        let name = &rule.name;
        tracing::info!("rule `{name}` only logs; it matches {host}:{port} for {client}");
    }
    let refusing = (matches.enforced).filter(|rule| rule.action != RuleAction::Allow);
    *logged = refusing.or(matches.log_only).map(|rule| rule.name.clone());
    match refusing {
        Some(rule) if rule.action == RuleAction::Deny => Err(ProxyError::Denied(rule.name.clone())),
        _ => Ok(()),
    }
}
