//! `farthing check`

use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use serde::{Serialize, Serializer};
use serde_json::{Value, json};

use super::output::{Table, note, print, stream_json};
use crate::certs;
use crate::config::units::{Size, Span};
use crate::config::{
    HeaderRewrite, LinkConfig, NamesConfig, OriginConfig, Parent, ParentProtocol, ProxyConfig,
    Upstream,
};

/// Validate a config file, and print the routes that result
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing check farthing.toml")]
pub struct CheckArgs {
    /// The config file
    file: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl CheckArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let config = ProxyConfig::load(&self.file)?;
        check_files(&config).with_context(|| self.file.display().to_string())?;
        let warnings = [config.warnings(), missing_interfaces(&config)].concat();
        if self.json {
            stream_json(&as_json(&config, &warnings))?;
        } else {
            let tables = [summary(&config), links(&config), routes(&config)];
            print(tables.map(|table| table.to_string()).join("\n"))?;
        }
        for warning in warnings {
            note(format_args!("warning: {warning}"));
        }
        Ok(())
    }
}

fn check_files(config: &ProxyConfig) -> anyhow::Result<()> {
    for files in &config.tls.certificates {
        certs::identity(files).context("tls.certificates")?;
    }
    if let Some(folder) = &config.intercept.ca {
        certs::CertAuthority::open_existing(folder).context("intercept.ca")?;
    }
    for path in &config.tls.extra_roots {
        certs::roots(path).context("tls.extra_roots")?;
    }
    let mut folders = config.state_dir.iter().flat_map(|path| path.ancestors());
    if let Some(file) = folders.find(|path| path.is_file()) {
        bail!("state_dir: {} is a file; name a folder", file.display());
    }
    Ok(())
}

/// Only a warning: the file may be for another machine, and a modem may be plugged in later.
fn missing_interfaces(config: &ProxyConfig) -> Vec<String> {
    let devices = std::fs::read_to_string("/proc/net/dev").unwrap_or_default();
    let names = devices.lines().filter_map(|line| line.split_once(':'));
    let names: Vec<_> = names.map(|(name, _)| name.trim()).collect();
    let missing = config.links.iter().filter_map(|link| {
        let interface = link.interface.as_deref().filter(|it| !names.contains(it))?;
        Some(format!(
            "link `{}` is on {interface}, which this machine does not have; its interfaces are {}",
            link.name,
            names.join(", ")
        ))
    });
    missing.collect()
}

fn summary(config: &ProxyConfig) -> Table {
    let ProxyConfig { listen, access, .. } = config;
    let mut table = Table::new(["proxy".to_owned(), listen.proxy.to_string()]);
    if let Some(address) = listen.tls {
        table.row(["tls".to_owned(), address.to_string()]);
    }
    table.row(["admin".to_owned(), listen.admin.to_string()]);
    let networks = access.clients.iter().map(ToString::to_string);
    let users = access
        .users
        .iter()
        .map(|user| format!("user {}", user.name));
    table.row(["forwards for", &list(networks.chain(users), "nobody")]);
    let teams: Vec<_> = config.teams.iter().map(|team| &*team.name).collect();
    if !teams.is_empty() {
        table.row(["teams", &teams.join(", ")]);
    }
    let plan = config.memory_plan();
    let within = |wanted: u64, room: Option<u64>| match room {
        Some(room) if room < wanted => Size::whole_mebibytes(room),
        _ => Size(wanted),
    };
    let memory = within(config.cache.memory, plan.map(|it| it.cache));
    let policy = config.cache.policy.kind;
    let disk = match config.cache.disk {
        0 => String::new(),
        size => format!(
            ", {} on disk",
            within(size, plan.map(|it| it.max_disk_bytes()))
        ),
    };
    table.row([
        "cache",
        &format!("{memory} in memory{disk}, policy {policy}"),
    ]);
    if !config.intercept.hosts.is_empty() {
        table.row(["intercepts", &intercepted(config).join(", ")]);
    }
    if !config.names.resolvers.is_empty() {
        let NamesConfig {
            suffix, resolvers, ..
        } = &config.names;
        table.row([
            "names",
            &format!("*.{suffix}, from {}", resolvers.join(", ")),
        ]);
    }
    for (role, who) in other_nodes(config) {
        table.row([role, &who]);
    }
    table.row([
        "state",
        &list(config.state_dir.as_deref().map(text), "not kept"),
    ]);
    table
}

/// The other nodes, by role. The cluster's Redis URL is omitted because it may contain a password.
fn other_nodes(config: &ProxyConfig) -> Vec<(&'static str, String)> {
    let mut all = Vec::from_iter(config.cluster.as_ref().map(|cluster| {
        let address = cluster.advertise.as_ref().map(ToString::to_string);
        let address = address.unwrap_or_else(|| config.listen.proxy.to_string());
        ("cluster", format!("{}, as {address}", cluster.store.name))
    }));
    if let Some(it) = &config.hierarchy {
        for (role, remotes) in [("parent", &it.parents), ("sibling", &it.siblings)] {
            all.extend(remotes.iter().map(|it| (role, it.address.to_string())));
        }
    }
    let peers = config.sharing.iter().flat_map(|sharing| &sharing.peers);
    all.extend(peers.map(|it| ("peer", format!("{} at {}", it.name, it.remote.address))));
    all
}

fn intercepted(config: &ProxyConfig) -> Vec<String> {
    let hosts = config.intercept.hosts.iter();
    hosts.map(ToString::to_string).collect()
}

fn links(config: &ProxyConfig) -> Table {
    let mut table = Table::new(["link", "uplink", "tariff"]);
    for link in &config.links {
        let uplink = [
            link.source.map(|source| format!("from {source}")),
            link.interface.as_ref().map(|name| format!("on {name}")),
            (link.parent.as_ref()).map(|parent| format!("through {}", parent_url(parent))),
        ];
        let uplink = list(uplink.into_iter().flatten(), "default route");
        table.row([&*link.name, &uplink, &link.tariff.to_string()]);
    }
    table
}

fn routes(config: &ProxyConfig) -> Table {
    let mut table = Table::new(["host", "links", "upstream", "overrides"]);
    for origin in &config.origins {
        table.row([
            format!("{}{}", origin.host, origin.mount.path),
            LinkNames(config, origin).abridged(),
            list(origin.upstream.as_ref().map(Upstream::to_string), "-"),
            list(overrides(origin), "-"),
        ]);
    }
    table
}

fn overrides(origin: &OriginConfig) -> Vec<String> {
    let overrides = &origin.overrides;
    let mut all =
        Vec::from_iter((origin.preset.as_ref()).map(|preset| format!("preset {}", preset.name)));
    all.extend((origin.mount.namespaces.iter()).map(|name| format!("namespace {name}")));
    all.extend(origin.has_credentials().then(|| "credentials".to_owned()));
    all.extend(
        origin
            .allow
            .iter()
            .flatten()
            .map(|name| format!("allows {name}")),
    );
    all.extend(overrides.bypass.then(|| "bypass".to_owned()));
    all.extend((overrides.default_lifetime).map(|time| format!("default lifetime {}", Span(time))));
    all.extend((overrides.force_lifetime).map(|time| format!("forced lifetime {}", Span(time))));
    all.extend(
        overrides
            .ignore_query
            .iter()
            .map(|name| format!("ignores ?{name}")),
    );
    for (side, rewrites) in [
        ("request", &origin.request_headers),
        ("response", &origin.response_headers),
    ] {
        // A value may be a credential, so only names are shown.
        all.extend(rewrites.iter().map(|rewrite| match rewrite {
            HeaderRewrite::Set(name, _) => format!("sets {side} {name}"),
            HeaderRewrite::Remove(name) => format!("removes {side} {name}"),
        }));
    }
    all
}

fn as_json<'a>(config: &'a ProxyConfig, warnings: &[String]) -> ConfigReport<'a> {
    let ProxyConfig {
        listen,
        access,
        cache,
        ..
    } = config;
    let link = |link: &LinkConfig| {
        json!({
            "name": link.name,
            "tariff": link.tariff.to_string(),
            "source": link.source,
            "interface": link.interface,
            "parent": link.parent.as_ref().map(parent_url),
        })
    };
    let route = |origin: &'a OriginConfig| RouteReport {
        links: LinkNames(config, origin),
        rest: json!({
            "host": origin.host.to_string(),
            "path": origin.mount.path,
            "namespaces": origin.mount.namespaces,
            "upstream": origin.upstream.as_ref().map(Upstream::to_string),
            "overrides": overrides(origin),
        }),
    };
    let rest = json!({
        "listen": { "proxy": listen.proxy, "tls": listen.tls, "admin": listen.admin },
        "clients": access.clients,
        "users": Value::from_iter(access.users.iter().map(|user| user.name.as_str())),
        "teams": Value::from_iter(config.teams.iter().map(|team| &*team.name)),
        "cache": { "memory": cache.memory, "disk": cache.disk, "policy": cache.policy.kind.name() },
        "intercept": intercepted(config),
        "state_dir": config.state_dir.as_deref().map(text),
        "links": Value::from_iter(config.links.iter().map(link)),
        "names": {
            "suffix": config.names.suffix,
            "resolvers": config.names.resolvers,
            "ad_hoc": config.names.interface(),
        },
        "warnings": warnings,
    });
    let routes = config.origins.iter().map(|origin| route(origin)).collect();
    ConfigReport { rest, routes }
}

#[derive(Serialize)]
struct ConfigReport<'a> {
    #[serde(flatten)]
    rest: Value,
    routes: Vec<RouteReport<'a>>,
}

#[derive(Serialize)]
struct RouteReport<'a> {
    #[serde(flatten)]
    rest: Value,
    links: LinkNames<'a>,
}

/// An origin's links. They are never collected: each of many origins may have every link.
struct LinkNames<'a>(&'a ProxyConfig, &'a OriginConfig);

impl LinkNames<'_> {
    fn iter(&self) -> impl ExactSizeIterator<Item = &str> {
        let Self(config, origin) = self;
        origin.links.iter().map(|link| &*config.links[link.0].name)
    }

    fn abridged(&self) -> String {
        const MAX_SHOWN: usize = 10;
        let shown = Vec::from_iter(self.iter().take(MAX_SHOWN)).join(", ");
        match self.iter().len().saturating_sub(MAX_SHOWN) {
            0 => shown,
            more => format!("{shown} and {more} more"),
        }
    }
}

impl Serialize for LinkNames<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.iter())
    }
}

fn parent_url(parent: &Parent) -> String {
    match parent.protocol {
        ParentProtocol::Http => format!("http://{}", parent.address),
        ParentProtocol::Socks5 => format!("socks5://{}", parent.address),
    }
}

fn list(items: impl IntoIterator<Item = String>, if_empty: &str) -> String {
    let list = items.into_iter().reduce(|list, item| list + ", " + &item);
    list.unwrap_or_else(|| if_empty.to_owned())
}

fn text(path: &Path) -> String {
    path.display().to_string()
}
