//! Access control for the admin port.
//!
//! On loopback the port has no token, so the threat is a web page in the operator's browser: either
//! a cross-site POST (CSRF), or a page whose host name resolves to the port (DNS rebinding).

use std::net::IpAddr;

use data_encoding::BASE64;
use http::header::{AUTHORIZATION, ORIGIN};
use http::{HeaderMap, request};

use super::error::ApiError;
use crate::config::{AccessConfig, Secret};
use crate::http_cache::RequestUrl;
use crate::proxy::Proxy;
use crate::proxy::context::login_throttle::WrongPassword;

/// Waits for the client's turn to have a token checked. It is to be called before [`authorize`].
pub async fn throttle(proxy: &Proxy, client: IpAddr, headers: &HeaderMap) -> Result<(), ApiError> {
    if let Some(token) = &proxy.config.access.admin_token
        && headers.contains_key(AUTHORIZATION)
    {
        let check = || {
            has_token(headers, token)
                .then_some(())
                .ok_or(WrongPassword::Counted)
        };
        proxy.logins.admin.attempt(client, check).await?;
    }
    Ok(())
}

pub fn authorize(access: &AccessConfig, request: &request::Parts) -> Result<(), ApiError> {
    let target = RequestUrl::parse(request, false).map_err(|_| ApiError::UnknownHost)?;
    let is_ours = |name: &String| name.eq_ignore_ascii_case(target.host());
    if target.ip().is_none()
        && target.host() != "localhost"
        && !access.admin_hosts.iter().any(is_ours)
    {
        return Err(ApiError::UnknownHost);
    }
    if !request.method.is_safe() && is_cross_site(&request.headers, &target) {
        return Err(ApiError::CrossSite);
    }
    match &access.admin_token {
        Some(token) if !has_token(&request.headers, token) => Err(ApiError::NoToken),
        _ => Ok(()),
    }
}

/// Browsers send `Origin` or `Sec-Fetch-Site` with a write. Other clients send neither.
fn is_cross_site(headers: &HeaderMap, target: &RequestUrl) -> bool {
    let is_foreign = headers.get_all(ORIGIN).iter().any(|origin| {
        let page = origin
            .to_str()
            .ok()
            .and_then(|origin| origin.parse::<RequestUrl>().ok());
        page.is_none_or(|page| page.authority() != target.authority())
    });
    let mut sites = headers.get_all("sec-fetch-site").iter();
    is_foreign || sites.any(|site| site != "same-origin" && site != "none")
}

/// Accepts the token as a bearer token or, for browsers, as the Basic password of any user.
fn has_token(headers: &HeaderMap, token: &Secret) -> bool {
    let value = headers
        .get(AUTHORIZATION)
        .and_then(|value| value.to_str().ok());
    let Some((scheme, offered)) = value.and_then(|value| value.split_once(' ')) else {
        return false;
    };
    let offered = offered.trim().as_bytes();
    if scheme.eq_ignore_ascii_case("basic") {
        let decoded = BASE64.decode(offered).unwrap_or_default();
        let password = decoded.splitn(2, |&byte| byte == b':').nth(1);
        return password.is_some_and(|password| token.matches(password));
    }
    scheme.eq_ignore_ascii_case("bearer") && token.matches(offered)
}
