//! Reads an origin's `credentials` for its upstream, and the `allow` list that guards them.
//!
//! Invariant: an origin with credentials is never open to everyone by default.

use std::convert::Infallible;

use super::error::{UnlocatedError, suggest};
use super::table::TomlTable;
use super::{OriginConfig, ProxyConfig, Secret, secret};

/// What farthing logs in to an upstream with.
#[derive(Clone, Debug, PartialEq)]
pub enum UpstreamCredentials {
    Password { user: Secret, password: Secret },
    Token(Secret),
}

impl OriginConfig {
    pub fn credentials(&self) -> Option<&UpstreamCredentials> {
        self.upstream.as_ref()?.credentials.as_deref()
    }

    pub fn has_credentials(&self) -> bool {
        self.credentials().is_some()
    }

    /// Whether some clients may not read what the origin serves.
    pub fn is_restricted(&self) -> bool {
        self.allow.is_some() || self.has_credentials()
    }
}

pub(super) fn credentials(
    origin: &mut TomlTable,
) -> Result<Option<UpstreamCredentials>, UnlocatedError> {
    let is_given = origin.has("credentials");
    origin.table("credentials", |table| {
        let user = secret::read(table, "user", |text| match text.contains(':') {
            true => Err("a user name must not contain a colon"),
            false => Ok(Secret::new(text)),
        })?;
        let password = secret::read(table, "password", |text| {
            Ok::<_, Infallible>(Secret::new(text))
        })?;
        let token = secret::read(table, "token", |text| match text.is_ascii() {
            true => Ok(Secret::new(text.trim())),
            false => Err("the token is sent in a header; use ASCII"),
        })?;
        match (user, password, token) {
            (Some(user), Some(password), None) => {
                Ok(Some(UpstreamCredentials::Password { user, password }))
            }
            (None, None, Some(token)) => Ok(Some(UpstreamCredentials::Token(token))),
            (None, None, None) if !is_given => Ok(None),
            _ => Err(table.error("user", "give `user` and `password`, or else only `token`")),
        }
    })
}

pub(super) fn allow(origin: &mut TomlTable) -> Result<Option<Vec<String>>, UnlocatedError> {
    let names = origin.list("allow", |name| Ok::<_, Infallible>(name.to_owned()))?;
    if names.as_ref().is_some_and(Vec::is_empty) {
        let problem = "the list is empty; name a user or a team, or leave `allow` out";
        return Err(origin.error("allow", problem));
    }
    Ok(names)
}

/// Rejects an `allow` list with a name that is neither a user's nor a team's.
pub(super) fn check(root: &TomlTable, config: &ProxyConfig) -> Result<(), UnlocatedError> {
    let ProxyConfig { access, teams, .. } = config;
    for origin in &config.origins {
        let mut names = origin.allow.iter().flatten();
        if let Some(name) = names.find(|it| access.user(it).is_none() && teams.named(it).is_none())
        {
            let users: Vec<&str> = access.users.iter().map(|user| &*user.name).collect();
            let remedy = match users.is_empty() {
                true => "add it to `access.users`, or as a [[team]]".to_owned(),
                false => suggest(name, &users),
            };
            let id = origin.id();
            let problem = format!("`{id}` allows `{name}`, which is no user or team; {remedy}");
            return Err(root.error("origin", problem));
        }
    }
    Ok(())
}
