//! The operating system and processor to prefetch for.

use std::fmt;
use std::str::FromStr;

use serde_json::Value;

/// As in `linux/arm64` or `linux/arm/v7`.
#[derive(Clone)]
pub struct Platform {
    pub os: String,
    pub architecture: String,
    variant: Option<String>,
}

impl Platform {
    pub fn matches(&self, listed: &Value) -> bool {
        let is_variant = |wanted: &String| {
            listed["variant"] == **wanted || (listed["variant"].is_null() && wanted == "v8")
        };
        listed["os"] == self.os
            && listed["architecture"] == self.architecture
            && self.variant.as_ref().is_none_or(is_variant)
    }
}

impl FromStr for Platform {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let mut parts = text.split('/').map(str::to_owned);
        match (parts.next(), parts.next(), parts.next(), parts.next()) {
            (Some(os), Some(architecture), variant, None) => Ok(Self {
                os,
                architecture,
                variant,
            }),
            _ => Err("expected a platform such as linux/amd64 or linux/arm/v7"),
        }
    }
}

impl fmt::Display for Platform {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.os, self.architecture)?;
        self.variant
            .iter()
            .try_for_each(|variant| write!(f, "/{variant}"))
    }
}
