//! Finds which user of `access.users` a request is from.
//!
//! Invariant: a user's credentials are removed from the request, so they never go upstream and
//! never affect caching. Any other `Authorization` is left for the origin.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use data_encoding::BASE64;
use http::header::{AUTHORIZATION, PROXY_AUTHORIZATION};
use http::{HeaderName, HeaderValue};

use super::context::login_throttle::{TooManyLogins, WrongPassword};
use super::context::peer_request::PeerRole;
use super::context::principal::Principal;
use super::context::request::RequestContext;
use super::handlers::usage;
use super::upstream::peers::request_claims::AuthenticatedPeer;

/// Whether [`identify`] has anything to check.
pub fn has_credentials(ctx: &RequestContext) -> bool {
    let headers = &ctx.request.headers;
    !ctx.proxy.config.access.users.is_empty()
        && (headers.contains_key(PROXY_AUTHORIZATION) || headers.contains_key(AUTHORIZATION))
}

pub async fn identify(ctx: &mut RequestContext) -> Result<(), TooManyLogins> {
    let mut user = authenticate(ctx, PROXY_AUTHORIZATION).await?;
    // A mirror's clients take it for the origin, so they send the origin's kind of credentials.
    if (ctx.upstream().is_some() || usage::is_requested(ctx))
        && let Some(mirror_user) = authenticate(ctx, AUTHORIZATION).await?
    {
        ctx.request.headers.remove(AUTHORIZATION);
        user.get_or_insert(mirror_user);
    }
    if user.is_some() && ctx.client.connection.tunnel_user.is_none() {
        ctx.principal = Principal::new(&ctx.proxy.config.teams, ctx.principal.address, user);
    }
    Ok(())
}

/// Takes the word of another node of this operator. A sharing peer is another operator's.
pub fn accept_claims(ctx: &mut RequestContext, node: &AuthenticatedPeer) {
    if !matches!(node.hop.role, PeerRole::Peer(_)) {
        let teams = &ctx.proxy.config.teams;
        ctx.principal = Principal::from_claims(teams, ctx.principal.address, &node.claims);
    }
}

async fn authenticate(
    ctx: &RequestContext,
    header: HeaderName,
) -> Result<Option<Arc<str>>, TooManyLogins> {
    let (access, address) = (&ctx.proxy.config.access, ctx.principal.address);
    let offered = ctx.request.headers.get(&header).and_then(name_and_password);
    let Some((name, password)) = offered.as_deref().and_then(|it| it.split_once(':')) else {
        return Ok(None);
    };
    let (user, is_for_origin) = (access.user(name), header == AUTHORIZATION);
    if user.is_none() && is_for_origin {
        return Ok(None);
    }
    let check = || match user {
        Some(user) if user.password.matches(password.as_bytes()) => Ok(()),
        _ if is_for_origin || access.allows(address) => Err(WrongPassword::CountedOnce(
            HASHER.hash_one((name, password)),
        )),
        _ => Err(WrongPassword::Counted),
    };
    let is_right = ctx.proxy.logins.proxy.attempt(address, check).await?;
    Ok(is_right.then(|| name.into()))
}

/// `NAME:PASSWORD`, from Basic credentials (RFC 7617) or from a token. Tools that only have a
/// setting for a token send it after `Bearer` or `Token`, or alone as Cargo does.
fn name_and_password(credentials: &HeaderValue) -> Option<Cow<'_, str>> {
    let text = str::from_utf8(credentials.as_bytes()).ok()?;
    let (scheme, token) = text.split_once(' ').unwrap_or_default();
    match &*scheme.to_ascii_lowercase() {
        "basic" => {
            let decoded = BASE64.decode(token.trim().as_bytes()).ok()?;
            String::from_utf8(decoded).ok().map(Cow::Owned)
        }
        "bearer" | "token" => Some(token.trim().into()),
        _ => Some(text.into()),
    }
}

/// Keyed, so that a client cannot choose guesses that share a hash and so count only once.
static HASHER: LazyLock<RandomState> = LazyLock::new(RandomState::new);
