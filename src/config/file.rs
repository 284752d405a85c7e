//! Reads the top level of the file, and the tables that have no module of their own.

use std::time::Duration;

use super::address::{parse_authority, parse_network};
use super::error::UnlocatedError;
use super::host::Hosts;
use super::host_matcher::HostMatcher;
use super::table::{ParseContext, TomlTable};
use super::units::{parse_count, parse_duration, parse_number, parse_size};
use super::{
    AccessLogConfig, CacheConfig, HostPattern, Limits, LogFormat, PacConfig, ProxyConfig, Timeouts,
};
use super::{access, link, names, origin, peers, rule, tariff, team, text};
use crate::policy::{Kind, Settings};

pub(super) fn read(text: &str, context: &ParseContext) -> Result<ProxyConfig, UnlocatedError> {
    let document = text::document(text)?;
    context.read(&document, &TOP_LEVEL, config)
}

fn config(root: &mut TomlTable) -> Result<ProxyConfig, UnlocatedError> {
    let listen = root.table("listen", access::listen)?;
    let cache = root.table("cache", cache)?;
    let billing = root.table("billing", tariff::billing)?;
    let mut links = link::links(root)?;
    let origins = origin::origins(root, &links)?;
    // Read after the origins, so that no origin can use ad hoc mode's link.
    let names = root.table("names", |table| names::names(table, &mut links))?;
    let access_log = root.table("access_log", access_log)?;
    let access = root.table("access", |table| access::access(table, &listen))?;
    let teams = team::teams(root, &access)?;
    let config = ProxyConfig {
        state_dir: root.value("state_dir", root.path())?,
        rules: rule::rules(root, &teams)?,
        tls: root.table("tls", access::tls)?,
        intercept: root.table("intercept", super::intercept::intercept)?,
        cluster: peers::cluster(root, &listen)?,
        hierarchy: peers::hierarchy(root, &links)?,
        sharing: peers::sharing(root, &links)?,
        pac: root.table("pac", pac)?,
        access_log: root.has("access_log").then_some(access_log),
        probe_interval: root.table("health", probe_interval)?,
        timeouts: root.table("timeouts", timeouts)?,
        limits: root.table("limits", limits)?,
        routes: HostMatcher::new(origins.iter().map(|origin| &origin.host)),
        listen,
        access,
        teams,
        cache,
        billing,
        links,
        origins,
        names,
    };
    if config.cache.disk > 0 && config.state_dir.is_none() {
        let problem =
            "`disk` needs a folder; put a line such as `state_dir = \"state\"` at the top";
        return Err(root.error("cache", problem));
    }
    access::check(root, &config)?;
    Ok(config)
}

fn cache(table: &mut TomlTable) -> Result<CacheConfig, UnlocatedError> {
    let memory = table.value("memory", parse_size)?.unwrap_or(256 << 20);
    let admit_rate = table.value("admit_rate", |text| {
        let range = "a probability above 0 and at most 1, such as 0.01";
        number_where(text, range, |rate| rate > 0.0 && rate <= 1.0)
    })?;
    let kappa = table.value("kappa", |text| {
        let range = "an exponent from 0 to 100, such as 1";
        number_where(text, range, |kappa| (0.0..=100.0).contains(&kappa))
    })?;
    let policies = Kind::ALL.map(|kind| (kind.name(), kind));
    let default = Settings::default();
    Ok(CacheConfig {
        max_disk_slices: None,
        memory,
        disk: table.value("disk", parse_size)?.unwrap_or(0),
        disk_reserve: table.value("disk_reserve", parse_size)?,
        policy: Settings {
            kind: table.choice("policy", &policies)?.unwrap_or(default.kind),
            admit_rate: admit_rate.unwrap_or(default.admit_rate),
            kappa: kappa.unwrap_or(default.kappa),
        },
        seed: table.value("seed", parse_count)?,
    })
}

fn pac(table: &mut TomlTable) -> Result<PacConfig, UnlocatedError> {
    let address = table.value("address", parse_authority)?;
    if address.as_ref().is_some_and(|a| a.port().is_none()) {
        let problem = "browsers need the port too; write it like proxy.lan.example:3128";
        return Err(table.error("address", problem));
    }
    let mut pac = PacConfig {
        address,
        bypass_hosts: Vec::new(),
        bypass_networks: Vec::new(),
        fall_back: table.flag("fall_back")?.unwrap_or(true),
    };
    for entry in table.list("bypass", parse_bypass)?.unwrap_or_default() {
        match entry {
            PacBypass::Hosts(hosts) => pac.bypass_hosts.push(hosts),
            PacBypass::Network(network) => pac.bypass_networks.push(network),
        }
    }
    Ok(pac)
}

enum PacBypass {
    Hosts(HostPattern),
    Network(ipnet::IpNet),
}

fn parse_bypass(text: &str) -> Result<PacBypass, String> {
    match parse_network(text) {
        Ok(network) => return Ok(PacBypass::Network(network)),
        Err(problem) if text.contains('/') && !text.contains("://") => return Err(problem),
        Err(_) => {}
    }
    let pattern = text.parse::<HostPattern>().map_err(|e| e.to_string())?;
    match pattern {
        HostPattern { port: Some(_), .. } => Err(format!(
            "`{text}` has a port, but browsers decide by host alone; remove it"
        )),
        HostPattern {
            hosts: Hosts::All, ..
        } => Err("`*` would send every request past the proxy; name the hosts".to_owned()),
        _ => Ok(PacBypass::Hosts(pattern)),
    }
}

fn access_log(table: &mut TomlTable) -> Result<AccessLogConfig, UnlocatedError> {
    let resolve = table.path();
    let path = table.value("path", |text| {
        (text != "-").then(|| resolve(text)).transpose()
    })?;
    let formats = [("json", LogFormat::Json), ("squid", LogFormat::Squid)];
    Ok(AccessLogConfig {
        path: path.flatten(),
        format: table.choice("format", &formats)?.unwrap_or(LogFormat::Json),
    })
}

fn probe_interval(table: &mut TomlTable) -> Result<Option<Duration>, UnlocatedError> {
    let interval = table.value("probe_interval", parse_duration)?;
    let interval = interval.unwrap_or(Duration::from_secs(30));
    if interval < Duration::from_secs(1) {
        let problem = "use 1s or more, or turn probes off with `probes = false`";
        return Err(table.error("probe_interval", problem));
    }
    Ok(table.flag("probes")?.unwrap_or(true).then_some(interval))
}

fn timeouts(table: &mut TomlTable) -> Result<Timeouts, UnlocatedError> {
    let default = Timeouts::default();
    let drain = table.value("drain", parse_duration)?;
    let mut wait = |key, default| match table.value(key, parse_duration)? {
        Some(Duration::ZERO) => {
            Err(table.error(key, "a zero timeout expires at once; use more than 0"))
        }
        given => Ok(given.unwrap_or(default)),
    };
    Ok(Timeouts {
        connect: wait("connect", default.connect)?,
        response: wait("response", default.response)?,
        stall: wait("stall", default.stall)?,
        idle: wait("idle", default.idle)?,
        tunnel: wait("tunnel", default.tunnel)?,
        join: wait("join", default.join)?,
        drain: drain.unwrap_or(default.drain),
    })
}

fn limits(table: &mut TomlTable) -> Result<Limits, UnlocatedError> {
    let default = Limits::default();
    let head_size = match table.value("head_size", parse_size)? {
        None => default.head_size,
        // hyper cannot work with a smaller buffer.
        Some(size @ 0x2000..=0x100_0000) => size as usize,
        Some(_) => return Err(table.error("head_size", "use a size from 8KiB to 16MiB")),
    };
    let memory = table.value("memory", parse_size)?;
    if memory.is_some_and(|memory| memory < super::memory::MIN_MEMORY_LIMIT) {
        return Err(table.error("memory", "use a size of 64MiB or more"));
    }
    let mut count = |key, max, default| match table.value(key, parse_count)? {
        None => Ok(default),
        Some(count) if (1..=max).contains(&count) => Ok(count),
        Some(_) => Err(table.error(key, format!("use a number from 1 to {max}"))),
    };
    Ok(Limits {
        connections: count("connections", 10_000_000, default.connections)?,
        connections_per_client: count(
            "connections_per_client",
            10_000_000,
            default.connections_per_client,
        )?,
        streams: count("streams", 65_536, default.streams)?,
        fetches: count("fetches", 10_000_000, default.fetches)?,
        variants: count("variants", 1024, default.variants)?,
        head_size,
        memory,
    })
}

fn number_where(text: &str, wanted: &str, holds: impl Fn(f64) -> bool) -> Result<f64, String> {
    match parse_number(text) {
        Ok(number) if holds(number) => Ok(number),
        Ok(_) => Err(format!("{text} is out of range; use {wanted}")),
        Err(error) => Err(error.to_string()),
    }
}

const TOP_LEVEL: [&str; 22] = [
    "state_dir",
    "listen",
    "access",
    "team",
    "rule",
    "tls",
    "intercept",
    "cache",
    "billing",
    "link",
    "origin",
    "preset",
    "names",
    "cluster",
    "hierarchy",
    "sharing",
    "peer",
    "pac",
    "access_log",
    "health",
    "timeouts",
    "limits",
];
