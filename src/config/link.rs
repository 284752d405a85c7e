//! Reads the `[[link]]` tables.

use std::sync::Arc;

use percent_encoding::percent_decode_str;

use super::address::{Url, parse_ip};
use super::error::Fault;
use super::table::Table;
use super::{Credentials, Link, Parent, ParentProtocol, Secret, secret, tariff};

pub(super) fn links(root: &mut Table) -> Result<Vec<Link>, Fault> {
    let mut names: Vec<Arc<str>> = Vec::new();
    let mut links = root.tables("link", |table| {
        let name = table.required("name", |name| parse_name(name, &names))?;
        names.push(name.clone());
        Ok(Link {
            name,
            source: table.value("source", parse_ip)?,
            interface: table.value("interface", parse_interface)?,
            parent: secret::read(table, "parent", parse_parent)?,
            tariff: tariff::tariff(table)?,
        })
    })?;
    if links.is_empty() {
        links.push(Link {
            name: "default".into(),
            tariff: tariff::default_tariff(),
            source: None,
            interface: None,
            parent: None,
        });
    }
    Ok(links)
}

fn parse_name(name: &str, taken: &[Arc<str>]) -> Result<Arc<str>, String> {
    // A name goes into metrics, logs, headers and the ledger, so it needs no quoting in any.
    let is_plain = |c: char| c.is_alphanumeric() || "-_.:/+() ".contains(c);
    let name = name.trim();
    if !(1..=64).contains(&name.len()) || !name.chars().all(is_plain) {
        Err(format!(
            "`{name}` cannot name a link; use up to 64 letters, digits, spaces and -_.:/+()"
        ))
    } else if taken.iter().any(|other| **other == *name) {
        Err(format!("there is already a link `{name}`; rename one"))
    } else {
        Ok(name.into())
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
            "a parent proxy's URL has no path; remove it, and write / in a password as %2F",
        );
    }
    let port = url.authority.port_u16().unwrap_or(default_port);
    let address = format!("{}:{port}", url.authority.host());
    let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
    let credentials = url.user_info.map(|user_info| {
        let (name, password) = user_info.split_once(':').unwrap_or((user_info, ""));
        Credentials {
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
