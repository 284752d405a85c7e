//! Reads `[intercept]`: the hosts whose TLS the proxy terminates, to cache their responses.

use std::path::PathBuf;

use super::HostPattern;
use super::error::UnlocatedError;
use super::host_matcher::HostMatcher;
use super::table::TomlTable;

#[derive(Clone, Debug, Default)]
pub struct InterceptConfig {
    /// Every pattern has a port.
    pub hosts: Vec<HostPattern>,
    /// The folder of the CA that signs these hosts' certificates. Set if `hosts` is not empty.
    pub ca: Option<PathBuf>,
    routes: HostMatcher,
}

impl InterceptConfig {
    pub fn covers(&self, host: &str, port: u16) -> bool {
        self.routes.find(host, port).is_some()
    }
}

pub(super) fn intercept(table: &mut TomlTable) -> Result<InterceptConfig, UnlocatedError> {
    let mut hosts: Vec<HostPattern> = table.list("hosts", str::parse)?.unwrap_or_default();
    // A host's other ports may carry anything, such as SSH.
    for host in &mut hosts {
        host.port.get_or_insert(443);
    }
    let ca = table.value("ca", table.path())?;
    if ca.is_none() && !hosts.is_empty() {
        let problem =
            "interception needs a CA; make one with `farthing cert`, and add `ca = \"certs\"`";
        return Err(table.error("hosts", problem));
    }
    Ok(InterceptConfig {
        routes: HostMatcher::new(hosts.iter()),
        hosts,
        ca,
    })
}
