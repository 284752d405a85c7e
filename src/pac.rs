//! Writes the proxy auto-config script that tells browsers what to send through the proxy.
//!
//! Invariant: the script decides by the host's text alone. Browsers hide the path of an https
//! URL from it, and a DNS look-up would stall every request.

use http::uri::Authority;
use ipnet::IpNet;
use serde_json::{Value, json};

use crate::config::{HostPattern, Hosts, ProxyConfig};

pub const CONTENT_TYPE: &str = "application/x-ns-proxy-autoconfig";

/// The script for a browser that reached the proxy's port at `fetched_from`. `nodes` are those
/// of its cluster, if it has one.
pub fn script(config: &ProxyConfig, fetched_from: &Authority, nodes: &[Authority]) -> String {
    let pac = &config.pac;
    let addresses = match (&pac.address, nodes) {
        (None, [_, _, ..]) => nodes,
        (address, _) => std::slice::from_ref(address.as_ref().unwrap_or(fetched_from)),
    };
    let proxy = |address| format!("PROXY {}", proxy_address(config, address));
    let proxies: Value = addresses.iter().map(proxy).collect();
    let fall_back = json!(if pac.fall_back { "; DIRECT" } else { "" });
    let names = json!(format!("*.{}", config.names.suffix));

    // The browser's loopback is not the proxy's.
    let hosts = ["localhost", "*.localhost"].map(str::to_owned).into_iter();
    let hosts: Value = (hosts.chain(pac.bypass_hosts.iter().map(ToString::to_string))).collect();
    let loopback = ["127.0.0.0/8", "::1/128"].into_iter().flat_map(str::parse);
    let networks = loopback.chain(pac.bypass_networks.iter().copied());
    let networks: Value = networks.map(network).collect();

    let origins = config.origins.iter().map(|origin| &origin.host.hosts);
    let plain_origins: Value = origins
        .filter_map(|hosts| match hosts {
            Hosts::Exact(name) if !name.contains(['.', ':']) => Some(name.as_str()),
            _ => None,
        })
        .collect();
    format!(
        "var proxies = {proxies};\n\
         var fallBack = {fall_back};\n\
         var names = {names};\n\
         var directHosts = {hosts};\n\
         var directNetworks = {networks};\n\
         var plainOrigins = {plain_origins};\n\
         {RULES}"
    )
}

/// A `Host` header may hold a `;`, which would add a proxy of the sender's choice to the list.
fn proxy_address(config: &ProxyConfig, authority: &Authority) -> String {
    match authority.as_str().parse() {
        Ok(HostPattern {
            hosts: Hosts::Exact(host),
            port,
        }) => format!("{host}:{}", port.unwrap_or(config.listen.proxy.port())),
        _ => config.listen.proxy.to_string(),
    }
}

fn network(network: IpNet) -> Value {
    let (parts, width) = match network {
        IpNet::V4(network) => (json!(network.network().octets()), 8),
        IpNet::V6(network) => (json!(network.network().segments()), 16),
    };
    json!({ "parts": parts, "width": width, "prefix": network.prefix_len() })
}

/// ECMAScript 3, which is all that some PAC engines know. The standard `isInNet` is no use here:
/// it looks names up, and knows no IPv6.
const RULES: &str = r#"
function FindProxyForURL(url, host) {
  host = host.toLowerCase().replace(/^\[|\]$|\.$/g, "");
  // Only the proxy verifies a name.
  if (matches(host, names)) return proxiesFor(host);
  var address = partsOf(host);
  var direct = address
    ? some(directNetworks, address, inNetwork)
    : some(directHosts, host, matches) ||
      (host.indexOf(".") < 0 && !some(plainOrigins, host, matches));
  return direct ? "DIRECT" : proxiesFor(host) + fallBack;
}

// Each host starts at another place in the list, so that browsers spread over a cluster.
function proxiesFor(host) {
  var hash = 0;
  for (var i = 0; i < host.length; i++) hash = (hash * 31 + host.charCodeAt(i)) % 65521;
  var first = hash % proxies.length;
  return proxies.slice(first).concat(proxies.slice(0, first)).join("; ");
}

function some(list, item, test) {
  for (var i = 0; i < list.length; i++) {
    if (test(item, list[i])) return true;
  }
  return false;
}

function matches(host, pattern) {
  if (pattern.charAt(0) != "*") return host == pattern;
  return host.slice(1 - pattern.length) == pattern.slice(1);
}

function inNetwork(address, network) {
  if (address.length != network.parts.length) return false;
  for (var i = 0; i * network.width < network.prefix; i++) {
    var spare = Math.max(0, (i + 1) * network.width - network.prefix);
    if (address[i] >> spare != network.parts[i] >> spare) return false;
  }
  return true;
}

// The four or eight numbers of an IP address, or null for a name.
function partsOf(host) {
  if (/^\d+\.\d+\.\d+\.\d+$/.test(host)) return numbers(host, ".", 10);
  if (host.indexOf(":") < 0) return null;
  var halves = host.split("::");
  var head = numbers(halves[0], ":", 16);
  var tail = numbers(halves[1], ":", 16);
  while (head.length + tail.length < 8) head.push(0);
  return head.concat(tail);
}

function numbers(text, separator, radix) {
  var parts = text ? text.split(separator) : [];
  for (var i = 0; i < parts.length; i++) parts[i] = parseInt(parts[i], radix);
  return parts;
}
"#;

#[cfg(test)]
mod tests {
    use std::path::Path;
    use std::process::Command;

    use super::*;

    /// What `pactester`, a real PAC engine, makes of the script.
    fn verdict(toml: &str, fetched_from: &str, host: &str) -> String {
        let config = ProxyConfig::parse(toml, Path::new("")).unwrap();
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, script(&config, &fetched_from.parse().unwrap(), &[])).unwrap();
        let output = Command::new("pactester")
            .args(["-u", "https://hidden.example/", "-h", host, "-p"])
            .arg(file.path())
            .output()
            .expect("pactester, which integration/run installs");
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap().trim().to_owned()
    }

    #[test]
    fn a_name_never_goes_direct() {
        let toml = "pac.bypass = ['*.org']";
        assert_eq!(
            verdict(toml, "wpad:3128", "www.p.IDICN.org."),
            "PROXY wpad:3128"
        );
        assert_eq!(verdict(toml, "wpad:3128", "notidicn.org"), "DIRECT");
    }

    #[test]
    fn bypassed_hosts_and_networks_go_direct() {
        let toml = "pac.bypass = ['Bank.example', '*.lan.example', '172.16.0.0/12', 'fd00::/9',
                                  '192.0.2.7']
                    origin = [{ host = 'assets' }]";
        let direct = "BANK.example. a.b.lan.example 172.31.0.1 192.0.2.7 [fd7f::1] fd00:: \
                      localhost 127.0.0.2 ::1 printer";
        let proxied = "www.bank.example lan.example plan.example 172.32.0.1 192.0.2.8 fd80::1 \
                       172.16.0.1.example 2001:db8::1 assets";
        for host in direct.split_whitespace() {
            assert_eq!(verdict(toml, "wpad:3128", host), "DIRECT", "{host}");
        }
        for host in proxied.split_whitespace() {
            let verdict = verdict(toml, "wpad:3128", host);
            assert_eq!(verdict, "PROXY wpad:3128; DIRECT", "{host}");
        }
    }

    #[test]
    fn the_proxy_is_where_the_browser_found_it_unless_the_config_says() {
        let proxy = |toml, fetched_from| verdict(toml, fetched_from, "a.example");
        assert_eq!(proxy("", "[fd00::2]:81"), "PROXY [fd00::2]:81; DIRECT");
        assert_eq!(proxy("", "wpad.lan"), "PROXY wpad.lan:3128; DIRECT");
        let fixed = "pac = { address = 'cache.example:8080', fall_back = false }";
        assert_eq!(proxy(fixed, "wpad:3128"), "PROXY cache.example:8080");
    }

    #[test]
    fn a_host_header_cannot_write_the_script() {
        for hostile in ["a;DIRECT", "a');alert(1);('", "user@a:1", "*.a"] {
            let verdict = verdict("", hostile, "a.example");
            assert_eq!(verdict, "PROXY 127.0.0.1:3128; DIRECT", "{hostile}");
        }
    }
}
