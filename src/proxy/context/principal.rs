//! Identifies who a request is from. Access control, accounting and the log all read the result.

use std::net::IpAddr;
use std::sync::Arc;

use data_encoding::BASE64;
use http::header::PROXY_AUTHORIZATION;
use http::{HeaderMap, HeaderValue};

use crate::config::{AccessConfig, UserCredentials};

#[derive(Clone)]
pub struct Principal {
    /// The client's address. If another node of this operator forwarded the request, this is the
    /// address of that node's client.
    pub address: IpAddr,
    /// The entry of `access.users` whose password the request has.
    pub user: Option<Arc<str>>,
}

impl Principal {
    pub fn identify(access: &AccessConfig, address: IpAddr, headers: &HeaderMap) -> Self {
        let credentials = headers.get(PROXY_AUTHORIZATION);
        let user = credentials.and_then(|value| authenticate(value, &access.users));
        Self {
            address,
            user: user.map(|user| user.name.as_str().into()),
        }
    }

    pub fn anonymous(address: IpAddr) -> Self {
        Self {
            address,
            user: None,
        }
    }
}

/// Basic authentication (RFC 7617).
fn authenticate<'a>(
    credentials: &HeaderValue,
    users: &'a [UserCredentials],
) -> Option<&'a UserCredentials> {
    let (scheme, token) = credentials.to_str().ok()?.split_once(' ')?;
    if !scheme.eq_ignore_ascii_case("basic") {
        return None;
    }
    let offered = BASE64.decode(token.trim().as_bytes()).ok()?;
    users.iter().find(|user| {
        let rest = offered.strip_prefix(user.name.as_bytes());
        let password = rest.and_then(|rest| rest.strip_prefix(b":"));
        password.is_some_and(|password| user.password.matches(password))
    })
}
