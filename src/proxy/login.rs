//! Finds which user of `access.users` a request is from.
//!
//! Invariant: a user's credentials are removed from the request, so they never go upstream and
//! never affect caching. Any other credentials are left for the origin.

use std::borrow::Cow;
use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, LazyLock};

use data_encoding::BASE64;
use http::header::PROXY_AUTHORIZATION;
use http::{HeaderName, HeaderValue};

use super::context::login_throttle::{TooManyLogins, WrongPassword};
use super::context::peer_request::PeerRole;
use super::context::principal::Principal;
use super::context::request::RequestContext;
use super::handlers::{client_setup, usage};
use super::upstream::peers::request_claims::AuthenticatedPeer;
use crate::presets::is_credential;

/// Whether [`identify`] has anything to check.
pub fn has_credentials(ctx: &RequestContext) -> bool {
    let headers = &ctx.request.headers;
    !ctx.proxy.config.access.users.is_empty()
        && (headers.keys()).any(|name| name == PROXY_AUTHORIZATION || is_credential(name))
}

pub async fn identify(ctx: &mut RequestContext) -> Result<(), TooManyLogins> {
    let mut user = authenticate(ctx, &PROXY_AUTHORIZATION).await?;
    // A mirror's clients take it for the origin, so they send the origin's kind of credentials.
    if ctx.upstream().is_some() || usage::is_requested(ctx) || client_setup::is_requested(ctx) {
        let names = ctx.request.headers.keys().filter(|it| is_credential(it));
        for name in Vec::from_iter(names.cloned()) {
            if let Some(mirror_user) = authenticate(ctx, &name).await? {
                ctx.request.headers.remove(name);
                user.get_or_insert(mirror_user);
            }
        }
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
    header: &HeaderName,
) -> Result<Option<Arc<str>>, TooManyLogins> {
    let (access, address) = (&ctx.proxy.config.access, ctx.principal.address);
    let offered = ctx.request.headers.get(header).and_then(name_and_password);
    let Some(offered) = offered.as_deref().filter(|it| it.contains(':')) else {
        return Ok(None);
    };
    let known = || {
        readings(offered).filter_map(|(name, password)| Some((name, access.user(name)?, password)))
    };
    let is_for_origin = header != PROXY_AUTHORIZATION;
    if is_for_origin && known().next().is_none() {
        return Ok(None);
    }
    let right = known().find(|(_, user, password)| user.password.matches(password.as_bytes()));
    let check = || match right {
        Some(_) => Ok(()),
        _ if is_for_origin || access.allows(address) => {
            Err(WrongPassword::CountedOnce(HASHER.hash_one(offered)))
        }
        _ => Err(WrongPassword::Counted),
    };
    let is_right = ctx.proxy.logins.proxy.attempt(address, check).await?;
    Ok(right.filter(|_| is_right).map(|(name, ..)| name.into()))
}

/// Each name and password that `text` may stand for. Some tools send a token as the password of a
/// fixed name, such as pip's `__token__`, or as the name, with an empty or a fixed password.
fn readings(text: &str) -> impl Iterator<Item = (&str, &str)> {
    let as_password = text.split_once(':').map(|(_, token)| token);
    let as_name = text
        .strip_suffix(':')
        .or(text.strip_suffix(":x-oauth-basic"));
    let pairs = [Some(text), as_password, as_name].into_iter().flatten();
    pairs.filter_map(|pair| pair.split_once(':'))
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
