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
        self.matches(host, port).next()
    }

    /// The position of each pattern that matches, most specific first.
    pub fn matches(&self, host: &str, port: u16) -> impl Iterator<Item = usize> {
        let host = canonical(host);
        let mut start = Some(0);
        // The whole name, and then each suffix that starts with a dot.
        let by_name = std::iter::from_fn(move || {
            let name = &host[start?..];
            let dot = name.bytes().skip(1).position(|byte| byte == b'.');
            start = start.zip(dot).map(|(start, dot)| start + 1 + dot);
            Some((name.len() <= MAX_NAME_LEN + 1).then(|| self.by_name.get(name)))
        });
        (by_name.filter_map(Option::flatten))
            .chain([&self.catch_all])
            .flatten()
            .filter(move |candidate| candidate.port.is_none_or(|only| only == port))
            .map(|candidate| candidate.index)
    }
}
