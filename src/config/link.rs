//! Reads the `[[link]]` tables.

use std::collections::HashSet;
use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::address::{Url, parse_ip};
use super::error::{UnlocatedError, suggest};
use super::table::TomlTable;
use super::units::parse_size;
use super::{LinkConfig, Parent, ParentProtocol, Secret, UserCredentials, secret, tariff};
use crate::billing::LinkId;

pub(super) fn links(root: &mut TomlTable) -> Result<Vec<LinkConfig>, UnlocatedError> {
    let mut names = HashSet::new();
    let mut links = root.tables("link", |table| {
        let name: Arc<str> = table.required("name", parse_name)?.into();
        if !names.insert(name.clone()) {
            let problem = format!("there is already a link `{name}`; rename one");
            return Err(table.error("name", problem));
        }
        Ok(LinkConfig {
            name,
            source: table.value("source", parse_ip)?,
            interface: table.value("interface", parse_interface)?,
            parent: secret::read(table, "parent", parse_parent)?,
            capacity: table.value("capacity", parse_rate)?,
            tariff: tariff::tariff(table)?,
        })
    })?;
    if links.is_empty() {
        links.push(LinkConfig {
            name: "default".into(),
            tariff: tariff::default_tariff(),
            source: None,
            interface: None,
            parent: None,
            capacity: None,
        });
    }
    Ok(links)
}

pub(super) fn find_link(name: &str, links: &[LinkConfig]) -> Result<LinkId, String> {
    let wanted = name.trim();
    let index = links.iter().position(|link| *link.name == *wanted);
    index.map(LinkId).ok_or_else(|| {
        let names: Vec<&str> = links.iter().map(|link| &*link.name).collect();
        format!("no [[link]] is named `{name}`; {}", suggest(name, &names))
    })
}

/// A name appears in metrics, logs, headers and the ledger, so it must need no quoting in any.
pub(super) fn parse_name(name: &str) -> Result<String, String> {
    let is_plain = |c: char| c.is_alphanumeric() || "-_.:/+() ".contains(c);
    let name = name.trim();
    match (1..=64).contains(&name.len()) && name.chars().all(is_plain) {
        true => Ok(name.to_owned()),
        false => Err(format!(
            "`{name}` cannot be a name; use up to 64 letters, digits, spaces and -_.:/+()"
        )),
    }
}

/// Bytes a second: a size, which may be followed by `/s`.
pub(super) fn parse_rate(text: &str) -> Result<u64, String> {
    match parse_size(text.trim().trim_end_matches("/s")) {
        Ok(0) => Err("a rate of zero would stop all fetches; use more, or leave it out".to_owned()),
        rate => rate.map_err(|error| error.to_string()),
    }
}

pub(super) fn parse_interface(name: &str) -> Result<String, String> {
    let is_allowed = |byte: u8| byte.is_ascii_graphic() && byte != b'/';
    if (1..=15).contains(&name.len()) && name.bytes().all(is_allowed) {
        Ok(name.to_owned())
    } else {
        Err(format!(
            "`{name}` is not an interface's name; write one like eth1"
        ))
    }
}

fn parse_parent(text: &str) -> Result<Parent, &'static str> {
    let url = Url::parse(text)?;
    let (protocol, default_port) = match url.scheme.as_str() {
        "http" => (ParentProtocol::Http, 80),
        "socks5" | "socks5h" => (ParentProtocol::Socks5, 1080),
        _ => return Err("a parent proxy's URL starts with http:// or socks5://"),
    };
    if !url.path.is_empty() {
        return Err(
            "a parent proxy's URL must not have a path; remove it, and write / in a password as %2F",
        );
    }
    let port = url.authority.port_u16().unwrap_or(default_port);
    let address = format!("{}:{port}", url.authority.host());
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let credentials = url.user_info.map(|user_info| {
        let (name, password) = user_info.split_once(':').unwrap_or((user_info, ""));
        UserCredentials {
            name: decode(name),
            password: Secret::new(decode(password)),
        }
    });
    Ok(Parent {
        protocol,
        address: address.parse().map_err(|_| "the URL's host is not valid")?,
        credentials,
    })
}
