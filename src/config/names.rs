//! Reads the `[names]` table.

use std::sync::Arc;

use super::address::Url;
use super::error::UnlocatedError;
use super::link::parse_interface;
use super::table::TomlTable;
use super::{HostPattern, Hosts, LinkConfig};
use crate::billing::{LinkId, Money, Tariff};

/// How self-certifying names are resolved. They are verified even without a `[names]` table.
#[derive(Clone, Debug)]
pub struct NamesConfig {
    /// URLs, with no slash at the end.
    pub resolvers: Vec<String>,
    /// In lower case, with no dot at either end.
    pub suffix: String,
    /// The links allowed for reaching a mirror or a resolver, unless an origin overrides them.
    pub links: Arc<[LinkId]>,
    pub ad_hoc: Option<AdHocConfig>,
}

/// The interface on which neighbours are discovered, and the free link used to reach them.
#[derive(Clone, Debug, PartialEq)]
pub struct AdHocConfig {
    pub interface: String,
    pub link: LinkId,
}

impl NamesConfig {
    /// Ad hoc mode's network interface, if the mode is on.
    pub fn interface(&self) -> Option<&str> {
        self.ad_hoc.as_ref().map(|ad_hoc| &*ad_hoc.interface)
    }
}

pub(super) fn names(
    table: &mut TomlTable,
    links: &mut Vec<LinkConfig>,
) -> Result<NamesConfig, UnlocatedError> {
    let suffix = table.value("suffix", parse_suffix)?;
    Ok(NamesConfig {
        resolvers: table.list("resolvers", parse_resolver)?.unwrap_or_default(),
        suffix: suffix.unwrap_or_else(|| "idicn.org".to_owned()),
        links: (0..links.len()).map(LinkId).collect(),
        ad_hoc: ad_hoc(table, links)?,
    })
}

fn ad_hoc(
    table: &mut TomlTable,
    links: &mut Vec<LinkConfig>,
) -> Result<Option<AdHocConfig>, UnlocatedError> {
    let Some(interface) = table.value("ad_hoc", parse_interface)? else {
        return Ok(None);
    };
    if links.iter().any(|link| &*link.name == AD_HOC_LINK) {
        let problem = format!("this adds a link named `{AD_HOC_LINK}`; rename the one you have");
        return Err(table.error("ad_hoc", problem));
    }
    links.push(LinkConfig {
        name: AD_HOC_LINK.into(),
        tariff: Tariff::per_gb(Money::ZERO),
        source: None,
        interface: Some(interface.clone()),
        parent: None,
        capacity: None,
    });
    let link = LinkId(links.len() - 1);
    Ok(Some(AdHocConfig { interface, link }))
}

pub fn parse_suffix(text: &str) -> Result<String, String> {
    match format!("*.{}", text.trim().trim_start_matches('.')).parse() {
        Ok(HostPattern {
            hosts: Hosts::Subdomains(dotted),
            port: None,
        }) if dotted.len() <= MAX_SUFFIX_LEN => Ok(dotted.trim_start_matches('.').to_owned()),
        _ => Err(format!(
            "`{text}` is not a domain; write one like idicn.org"
        )),
    }
}

fn parse_resolver(text: &str) -> Result<String, &'static str> {
    let url = Url::parse(text)?;
    if !matches!(url.scheme.as_str(), "http" | "https") || url.user_info.is_some() {
        return Err(
            "a resolver's URL starts with http:// or https://, and must not contain a password",
        );
    }
    let text = format!("{}://{}{}", url.scheme, url.authority, url.path);
    if text.len() > 255 || text.contains(['<', '>', '"']) || text.parse::<http::Uri>().is_err() {
        return Err("the URL is over 255 characters long, or has an unescaped character");
    }
    Ok(text)
}

const AD_HOC_LINK: &str = "ad-hoc";

/// Includes the leading dot: what is left of a DNS name after the longest `L.P`.
const MAX_SUFFIX_LEN: usize = 253 - 63 - 1 - 52;
