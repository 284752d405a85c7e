//! Removes from a bill the remedies that would not help this proxy, or would harm its mirrors.

use crate::billing::{Statement, StatementRow};
use crate::config::{Hosts, ProxyConfig};
use crate::store::StoreUsage;

pub fn fit_to_proxy(statement: &mut Statement, config: &ProxyConfig, usage: &StoreUsage) {
    let (mirrors, others): (Vec<_>, Vec<_>) =
        (statement.origins.iter()).partition(|row| is_mirror(row, config));
    let others_cost: f64 = others.iter().map(|row| row.cost).sum();
    for miss in &mut statement.misses {
        miss.remedy = match miss.row.name.as_str() {
            "uri-miss" if !is_short_of_space(usage) => {
                let remedy = "first requests; `ignore_query` helps only if URLs vary needlessly";
                Some(remedy.to_owned()).filter(|_| !others.is_empty())
            }
            "not-worth-it" | "partial" if !is_short_of_space(usage) => None,
            "uri-miss" | "not-worth-it" | "partial" | "too-large" => continue,
            _ if mirrors.is_empty() => continue,
            // A preset already keeps all that is safe to keep. An override would hide new releases,
            // or give one client's token to another.
            _ if miss.row.cost >= others_cost => None,
            _ => (miss.remedy.take()).map(|it| it + "; not for an origin with a `preset`"),
        };
    }
}

/// Whether the largest tier has evicted anything, or is near enough to full that it may refuse.
pub fn is_short_of_space(usage: &StoreUsage) -> bool {
    let (evictions, used, capacity) = match &usage.disk {
        Some(disk) => (disk.evictions, disk.used, disk.capacity),
        None => (usage.counts.evicted, usage.used, usage.capacity),
    };
    evictions > 0 || used > capacity / 2
}

fn is_mirror(row: &StatementRow, config: &ProxyConfig) -> bool {
    let mut mirrors = config.origins.iter().filter(|it| it.preset.is_some());
    mirrors.any(|origin| match &origin.host.hosts {
        Hosts::All => true,
        Hosts::Subdomains(suffix) => row.name.ends_with(suffix),
        Hosts::Exact(host) => row.name == *host,
    })
}
