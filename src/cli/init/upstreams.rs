//! Finds the registries that this machine's clients use, from their variables, files and defaults.
//!
//! Invariant: a URL is returned without its user name and password, and is safe in a TOML string.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::http_cache::RequestUrl;

/// The upstream for a preset, with no slash at the end.
pub fn find(preset: &str) -> Option<String> {
    match preset {
        "pypi" => pypi(),
        "npm" => variable("npm_config_registry")
            .or_else(|| variable("NPM_CONFIG_REGISTRY"))
            .or_else(|| setting(&home_file(".npmrc"), "registry"))
            .or_else(|| first_url(&output("npm", &["config", "get", "registry"]))),
        "go" => variable("GOPROXY")
            .or_else(|| setting(&home_file(".config/go/env"), "GOPROXY"))
            .or_else(|| first_url(&output("go", &["env", "GOPROXY"]))),
        "cargo" => cargo(),
        "maven" => maven(&home_file(".m2/settings.xml")),
        "conda" => conda(),
        "oci" => {
            let daemon: serde_json::Value = read("/etc/docker/daemon.json").parse().ok()?;
            first_url(daemon["registry-mirrors"][0].as_str()?)
        }
        "apt" => apt(),
        "git" => root_of(&first_url(&output(
            "git",
            &["config", "remote.origin.url"],
        ))?),
        "huggingface" => variable("HF_ENDPOINT"),
        _ => None,
    }
}

/// An index's files are often beside `simple`, so the mirror covers the folder above it.
fn pypi() -> Option<String> {
    let from_pip = || {
        let help = output("pip", &["install", "--help"]);
        // It shows the configured index, or else the default one.
        first_url(help.split_once("-i, --index-url")?.1)
    };
    let mut variables = ["PIP_INDEX_URL", "UV_DEFAULT_INDEX", "UV_INDEX_URL"].into_iter();
    let mut files = [".config/pip/pip.conf", ".pip/pip.conf"].into_iter();
    let index = (variables.find_map(variable))
        .or_else(|| files.find_map(|name| setting(&home_file(name), "index-url")))
        .or_else(from_pip)?;
    Some(index.strip_suffix("/simple").unwrap_or(&index).to_owned())
}

fn cargo() -> Option<String> {
    let text = match std::env::var("CARGO_HOME") {
        Ok(home) => read(PathBuf::from(home).join("config.toml")),
        Err(_) => home_file(".cargo/config.toml"),
    };
    let config = toml::Value::Table(text.parse().ok()?);
    let get =
        |keys: [&str; 3]| (keys.iter().try_fold(&config, |table, key| table.get(key)))?.as_str();
    let name = get(["source", "crates-io", "replace-with"])?;
    let index = get(["source", name, "registry"]).or_else(|| get(["registries", name, "index"]))?;
    first_url(index.strip_prefix("sparse+")?)
}

fn maven(settings: &str) -> Option<String> {
    let mut parts = settings.split("<!--");
    let uncommented: String = (parts.next().into_iter())
        .chain(parts.filter_map(|part| Some(part.split_once("-->")?.1)))
        .collect();
    first_url(uncommented.split_once("<mirror>")?.1.split_once("<url>")?.1)
}

fn conda() -> Option<String> {
    let ask = |program, verb| first_url(&output(program, &["config", verb, "channel_alias"]));
    let in_file = || setting(&home_file(".condarc"), "channel_alias");
    (variable("CONDA_CHANNEL_ALIAS").or_else(in_file))
        .or_else(|| ask("conda", "--show"))
        .or_else(|| ask("micromamba", "list"))
}

/// The whole host, since a distribution's security updates are beside its packages.
fn apt() -> Option<String> {
    let sources = output("apt-get", &["update", "--print-uris"]);
    let urls: Vec<_> = (sources
        .lines()
        .filter_map(|line| root_of(&first_url(line)?)))
    .collect();
    let count = |url: &&String| urls.iter().filter(|other| other == url).count();
    urls.iter().max_by_key(count).cloned()
}

fn first_url(text: &str) -> Option<String> {
    let start = ["http://", "https://"]
        .into_iter()
        .filter_map(|it| text.find(it))
        .min()?;
    let is_end = |it: char| !it.is_ascii_graphic() || "\"'<>()|,\\?#`".contains(it);
    let (scheme, rest) = text[start..].split(is_end).next()?.split_once("://")?;
    let (authority, path) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
    let host = authority.rsplit('@').next()?;
    let url: RequestUrl = format!("{scheme}://{host}{path}").parse().ok()?;
    // A machine that already uses farthing on its own port would make it its own upstream.
    (url.port() != 3128).then(|| url.as_str().trim_end_matches('/').to_owned())
}

fn root_of(url: &str) -> Option<String> {
    Some(url.parse::<RequestUrl>().ok()?.origin().to_owned())
}

/// The URL on a line such as `key = URL` or `key: URL`.
fn setting(file: &str, key: &str) -> Option<String> {
    let mut lines = file.lines().filter_map(|line| line.split_once(['=', ':']));
    first_url(lines.rfind(|(name, _)| name.trim() == key)?.1)
}

fn variable(name: &str) -> Option<String> {
    first_url(&std::env::var(name).ok()?)
}

/// What a program prints, or nothing if it is not installed. None of these uses the network.
fn output(program: &str, arguments: &[&str]) -> String {
    let mut command = Command::new(program);
    command.args(arguments).env("COLUMNS", "1000");
    command.env("npm_config_update_notifier", "false");
    let output = command.stdin(Stdio::null()).output();
    output.map_or(String::new(), |it| {
        String::from_utf8_lossy(&it.stdout).into_owned()
    })
}

fn home_file(name: &str) -> String {
    read(std::env::home_dir().unwrap_or_default().join(name))
}

fn read(path: impl Into<PathBuf>) -> String {
    std::fs::read_to_string(path.into()).unwrap_or_default()
}
