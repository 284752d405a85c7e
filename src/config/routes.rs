//! Finds the most specific pattern that matches a host, in time that does not grow with the
//! number of patterns.

use foldhash::HashMap;

use super::host::{HostPattern, Hosts, LONGEST_NAME, canonical};

#[derive(Clone, Debug, Default)]
pub(super) struct Routes {
    /// Keyed by whole name, or by suffix with its dot.
    named: HashMap<String, Vec<Candidate>>,
    unnamed: Vec<Candidate>,
}

#[derive(Clone, Copy, Debug)]
struct Candidate {
    port: Option<u16>,
    index: usize,
}

impl Routes {
    /// `patterns` come most specific first.
    pub fn new<'a>(patterns: impl Iterator<Item = &'a HostPattern>) -> Self {
        let mut routes = Self::default();
        for (index, &HostPattern { ref hosts, port }) in patterns.enumerate() {
            let candidates = match hosts {
                Hosts::All => &mut routes.unnamed,
                Hosts::Under(name) | Hosts::One(name) => {
                    routes.named.entry(name.clone()).or_default()
                }
            };
            candidates.push(Candidate { port, index });
        }
        routes
    }

    pub fn find(&self, host: &str, port: u16) -> Option<usize> {
        let host = canonical(host);
        let suffixes = host.match_indices('.').map(|(dot, _)| &host[dot..]);
        std::iter::once(&*host)
            .chain(suffixes)
            .filter(|name| name.len() <= LONGEST_NAME + 1)
            .filter_map(|name| self.named.get(name))
            .chain([&self.unnamed])
            .flatten()
            .find(|candidate| candidate.port.is_none_or(|only| only == port))
            .map(|candidate| candidate.index)
    }
}
