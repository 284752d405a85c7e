//! Finds the most specific pattern that matches a host, in time that does not grow with the
//! number of patterns.

use foldhash::HashMap;

use super::host::{HostPattern, Hosts, MAX_NAME_LEN, canonical};

#[derive(Clone, Debug, Default)]
pub(super) struct HostMatcher {
    /// Keyed by whole name, or by suffix with its dot.
    by_name: HashMap<String, Vec<HostCandidate>>,
    catch_all: Vec<HostCandidate>,
}

#[derive(Clone, Copy, Debug)]
struct HostCandidate {
    port: Option<u16>,
    index: usize,
}

impl HostMatcher {
    /// `patterns` come most specific first.
    pub fn new<'a>(patterns: impl Iterator<Item = &'a HostPattern>) -> Self {
        let mut routes = Self::default();
        for (index, &HostPattern { ref hosts, port }) in patterns.enumerate() {
            let candidates = match hosts {
                Hosts::All => &mut routes.catch_all,
                Hosts::Subdomains(name) | Hosts::Exact(name) => {
                    routes.by_name.entry(name.clone()).or_default()
                }
            };
            candidates.push(HostCandidate { port, index });
        }
        routes
    }

    pub fn find(&self, host: &str, port: u16) -> Option<usize> {
        let host = canonical(host);
        let suffixes = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        std::iter::once(&*host)
            .chain(suffixes)
            .filter(|name| name.len() <= MAX_NAME_LEN + 1)
            .filter_map(|name| self.by_name.get(name))
            .chain([&self.catch_all])
            .flatten()
            .find(|candidate| candidate.port.is_none_or(|only| only == port))
            .map(|candidate| candidate.index)
    }
}
