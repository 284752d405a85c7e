//! Finds which user of `access.users` a request is from.
//!
//! Invariant: a user's credentials are removed from the request, so they never go upstream and
//! never affect caching. Any other `Authorization` is left for the origin.

use std::borrow::Cow;
use std::sync::Arc;

use data_encoding::BASE64;
use http::HeaderValue;
use http::header::{AUTHORIZATION, PROXY_AUTHORIZATION};

use super::context::peer_request::PeerRole;
use super::context::principal::Principal;
use super::context::request::RequestContext;
use super::upstream::peers::request_claims::AuthenticatedPeer;
use crate::config::AccessConfig;

pub fn identify(ctx: &mut RequestContext) {
    let config = &ctx.proxy.config;
    if config.access.users.is_empty() {
        return;
    }
    let user_in = |name| authenticate(ctx.request.headers.get(name)?, &config.access);
    let of_proxy = user_in(PROXY_AUTHORIZATION);
    // A mirror's clients take it for the origin, so they send the origin's kind of credentials.
    let of_mirror = ctx.upstream().and_then(|_| user_in(AUTHORIZATION));
    if of_mirror.is_some() {
        ctx.request.headers.remove(AUTHORIZATION);
    }
    if let Some(user) = of_proxy.or(of_mirror)
        && ctx.client.connection.tunnel_user.is_none()
    {
        ctx.principal = Principal::new(&config.teams, ctx.principal.address, Some(user));
    }
}

/// Takes the word of another node of this operator. A sharing peer is another operator's.
pub fn accept_claims(ctx: &mut RequestContext, node: &AuthenticatedPeer) {
    if !matches!(node.hop.role, PeerRole::Peer(_)) {
        let teams = &ctx.proxy.config.teams;
        ctx.principal = Principal::from_claims(teams, ctx.principal.address, &node.claims);
    }
}

fn authenticate(credentials: &HeaderValue, access: &AccessConfig) -> Option<Arc<str>> {
    let offered = name_and_password(credentials)?;
    let (name, password) = offered.split_once(':')?;
    let user = access.user(name)?;
    (user.password.matches(password.as_bytes())).then(|| name.into())
}

/// `NAME:PASSWORD`, from Basic credentials (RFC 7617) or from a token. Tools that only have a
/// setting for a token send it after `Bearer`, or alone as Cargo does.
fn name_and_password(credentials: &HeaderValue) -> Option<Cow<'_, str>> {
    let text = str::from_utf8(credentials.as_bytes()).ok()?;
    match text.split_once(' ') {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("basic") => {
            let decoded = BASE64.decode(token.trim().as_bytes()).ok()?;
            String::from_utf8(decoded).ok().map(Cow::Owned)
        }
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => Some(token.trim().into()),
        _ => Some(text.into()),
    }
}
