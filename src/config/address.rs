//! Parses addresses, networks and server URLs.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};

use http::uri::Authority;
use ipnet::IpNet;

use super::host::{HostPattern, Hosts};

/// Parses a listen address. Host names are not resolved, and a bare port means loopback.
pub fn parse_listener(text: &str) -> Result<SocketAddr, String> {
    let text = text.trim();
    let on_loopback = text.to_ascii_lowercase();
    let port = on_loopback.strip_prefix("localhost:").unwrap_or(text);
    if let Ok(port) = port.parse::<u16>() {
        return Ok((Ipv4Addr::LOCALHOST, port).into());
    }
    text.parse().map_err(|_| {
        format!(
            "`{text}` is not an IP address with a port up to 65535; write 127.0.0.1:3128 for \
             this machine alone, or 0.0.0.0:3128 or [::]:3128 for every address"
        )
    })
}

pub(super) fn parse_ip(text: &str) -> Result<IpAddr, String> {
    let bare = text.trim().trim_start_matches('[').trim_end_matches(']');
    (bare.parse().map(|address: IpAddr| address.to_canonical()))
        .map_err(|_| format!("`{text}` is not an IP address; write one like 192.0.2.7"))
}

/// A network in CIDR form, or one address.
pub(super) fn parse_network(text: &str) -> Result<IpNet, String> {
    let network = text.trim().parse().map(|network: IpNet| network.trunc());
    (network.or_else(|_| parse_ip(text).map(IpNet::from))).map_err(|_| {
        format!("`{text}` is not a network; write one like 192.168.0.0/16 or fd00::/8")
    })
}

/// Parses a single host, with or without a port, into its canonical form.
pub(super) fn parse_authority(text: &str) -> Result<Authority, String> {
    let pattern = text.parse::<HostPattern>().map_err(|e| e.to_string())?;
    let is_one = matches!(pattern.hosts, Hosts::Exact(_));
    (pattern.to_string().parse().ok().filter(|_| is_one))
        .ok_or_else(|| format!("`{text}` is not one host; name it without a `*`"))
}

/// The parts of a server's URL.
pub(super) struct Url<'a> {
    pub scheme: String,
    pub user_info: Option<&'a str>,
    pub authority: Authority,
    /// Empty, or starts with a slash and does not end with one.
    pub path: &'a str,
}

impl<'a> Url<'a> {
    /// The URL may contain a password, so errors never quote it.
    pub fn parse(text: &'a str) -> Result<Self, &'static str> {
        let (scheme, rest) = (text.trim().split_once("://"))
            .ok_or("the URL has no scheme; write it like http://192.0.2.7:8080")?;
        let (server, path) = rest.split_at(rest.find(['/', '?', '#']).unwrap_or(rest.len()));
        let (user_info, host) = match server.rsplit_once('@') {
            Some((user_info, host)) => (Some(user_info), host),
            None => (None, server),
        };
        let authority = parse_authority(host).map_err(
            |_| "the URL's host or port is not valid; write it like http://192.0.2.7:8080",
        )?;
        if path.contains(['?', '#']) || !path.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("the URL has a query, a fragment or an unescaped character; remove it");
        }
        Ok(Self {
            scheme: scheme.to_ascii_lowercase(),
            user_info,
            authority,
            path: path.trim_end_matches('/'),
        })
    }
}
