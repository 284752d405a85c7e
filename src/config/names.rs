//! Reads the `[names]` table.

use std::sync::Arc;

use super::address::Url;
use super::error::Fault;
use super::table::Table;
use super::{HostPattern, Hosts, Link};
use crate::money::LinkId;

/// How self-certifying names are found. They are verified whether or not there is a table.
#[derive(Clone, Debug)]
pub struct Names {
    /// URLs, with no slash at the end.
    pub resolvers: Vec<String>,
    /// In lower case, with no dot at either end.
    pub suffix: String,
    /// What a mirror or a resolver may be reached over, unless an origin says otherwise.
    pub links: Arc<[LinkId]>,
}

pub(super) fn names(table: &mut Table, links: &[Link]) -> Result<Names, Fault> {
    let suffix = table.value("suffix", parse_suffix)?;
    Ok(Names {
        resolvers: table.list("resolvers", parse_resolver)?.unwrap_or_default(),
        suffix: suffix.unwrap_or_else(|| "idicn.org".to_owned()),
        links: (0..links.len()).map(LinkId).collect(),
    })
}

pub fn parse_suffix(text: &str) -> Result<String, String> {
    match format!("*.{}", text.trim().trim_start_matches('.')).parse() {
        Ok(HostPattern {
            hosts: Hosts::Under(dotted),
            port: None,
        }) if dotted.len() <= LONGEST_SUFFIX => Ok(dotted.trim_start_matches('.').to_owned()),
        _ => Err(format!(
            "`{text}` is not a domain; write one like idicn.org"
        )),
    }
}

fn parse_resolver(text: &str) -> Result<String, &'static str> {
    let url = Url::parse(text)?;
    if !matches!(url.scheme.as_str(), "http" | "https") || url.user_info.is_some() {
        return Err("a resolver's URL starts with http:// or https://, and holds no password");
    }
    let text = format!("{}://{}{}", url.scheme, url.authority, url.path);
    if text.len() > 255 || text.contains(['<', '>', '"']) || text.parse::<http::Uri>().is_err() {
        return Err("the URL is over 255 characters long, or has an unescaped character");
    }
    Ok(text)
}

/// With its dot: what DNS leaves after the longest `L.P`.
const LONGEST_SUFFIX: usize = 253 - 63 - 1 - 52;
