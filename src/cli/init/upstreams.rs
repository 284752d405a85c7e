//! Finds the registries that this machine's clients use, from their variables, files and defaults.
//!
//! Invariant: a URL is returned without its user name and password, and is safe in a TOML string.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use crate::http_cache::RequestUrl;

#[derive(Clone)]
pub struct FoundUpstream {
    /// With no slash at the end.
    pub url: String,
    /// Whether this machine has a password or a token for it.
    pub has_login: bool,
}

pub fn find(preset: &str) -> Option<FoundUpstream> {
    let mut found = find_url(preset)?;
    let url: RequestUrl = found.url.parse().ok()?;
    let is_in_netrc = (home_file(".netrc").split_whitespace()).any(|word| word == url.host());
    let npm_scope = format!("//{}/", url.authority());
    found.has_login |= is_in_netrc
        || (preset == "npm"
            && home_file(".npmrc")
                .lines()
                .any(|line| line.trim_start().starts_with(&npm_scope)));
    Some(found)
}

fn find_url(preset: &str) -> Option<FoundUpstream> {
    match preset {
        "pypi" => pypi(),
        "npm" => variable("npm_config_registry")
            .or_else(|| variable("NPM_CONFIG_REGISTRY"))
            .or_else(|| setting(&home_file(".npmrc"), "registry"))
            .or_else(yarn)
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
        "apt" => most_used_host(output("apt-get", &["update", "--print-uris"]).lines()),
        "rpm" => rpm(Path::new("/etc/yum.repos.d")),
        "apk" => most_used_host(read("/etc/apk/repositories").lines()),
        "git" => root_of(first_url(&output("git", &["config", "remote.origin.url"]))?),
        "huggingface" => variable("HF_ENDPOINT"),
        _ => None,
    }
}

/// An index's files are often beside `simple`, so the mirror covers the folder above it.
fn pypi() -> Option<FoundUpstream> {
    let from_pip = || {
        let help = output("pip", &["install", "--help"]);
        // It shows the configured index, or else the default one.
        first_url(help.split_once("-i, --index-url")?.1)
    };
    let mut variables = ["PIP_INDEX_URL", "UV_DEFAULT_INDEX", "UV_INDEX_URL"].into_iter();
    let mut files = [".config/pip/pip.conf", ".pip/pip.conf"].into_iter();
    let mut index = (variables.find_map(variable))
        .or_else(|| files.find_map(|name| setting(&home_file(name), "index-url")))
        .or_else(from_pip)?;
    index.url = (index.url.strip_suffix("/simple").unwrap_or(&index.url)).to_owned();
    Some(index)
}

fn yarn() -> Option<FoundUpstream> {
    let yarn_1 = || {
        let file = home_file(".yarnrc");
        first_url(
            file.lines()
                .find_map(|line| line.strip_prefix("registry "))?,
        )
    };
    variable("YARN_NPM_REGISTRY_SERVER")
        .or_else(|| setting(&top_level(&home_file(".yarnrc.yml")), "npmRegistryServer"))
        .or_else(yarn_1)
}

/// The lines of a YAML file that are not nested.
fn top_level(file: &str) -> String {
    let lines = file.split_inclusive('\n');
    lines.filter(|line| !line.starts_with(' ')).collect()
}

fn cargo() -> Option<FoundUpstream> {
    let file = |name| match std::env::var("CARGO_HOME") {
        Ok(home) => read(PathBuf::from(home).join(name)),
        Err(_) => home_file(&format!(".cargo/{name}")),
    };
    let config = toml::Value::Table(file("config.toml").parse().ok()?);
    let get =
        |keys: [&str; 3]| (keys.iter().try_fold(&config, |table, key| table.get(key)))?.as_str();
    let name = get(["source", "crates-io", "replace-with"])?;
    let index = get(["source", name, "registry"]).or_else(|| get(["registries", name, "index"]))?;
    let mut found = first_url(index.strip_prefix("sparse+")?)?;
    found.has_login |= file("credentials.toml").contains(&format!("[registries.{name}]"));
    Some(found)
}

fn maven(settings: &str) -> Option<FoundUpstream> {
    let mut parts = settings.split("<!--");
    let uncommented: String = (parts.next().into_iter())
        .chain(parts.filter_map(|part| Some(part.split_once("-->")?.1)))
        .collect();
    let element = |name: &str| {
        let (_, rest) = uncommented.split_once("<mirror>")?.1.split_once(name)?;
        rest.split('<').next()
    };
    let mut found = first_url(element("<url>")?)?;
    // A `<server>` holds the password of the mirror with the same id.
    let is_repeated = |id| uncommented.matches(&format!("<id>{id}</id>")).count() > 1;
    found.has_login |= uncommented.contains("<server>") && element("<id>").is_some_and(is_repeated);
    Some(found)
}

fn conda() -> Option<FoundUpstream> {
    let ask = |program, verb| first_url(&output(program, &["config", verb, "channel_alias"]));
    let in_file = || setting(&home_file(".condarc"), "channel_alias");
    (variable("CONDA_CHANNEL_ALIAS").or_else(in_file))
        .or_else(|| ask("conda", "--show"))
        .or_else(|| ask("micromamba", "list"))
}

/// A `metalink` or a `mirrorlist` names no single upstream.
fn rpm(folder: &Path) -> Option<FoundUpstream> {
    let files = std::fs::read_dir(folder)
        .ok()?
        .flatten()
        .map(|it| it.path());
    let files = files.filter(|path| path.extension().is_some_and(|it| it == "repo"));
    let text = Vec::from_iter(files.map(read)).join("\n");
    let is_disabled = |line: &str| line.replace(' ', "") == "enabled=0";
    let enabled = text.split("\n[").filter(|it| !it.lines().any(is_disabled));
    most_used_host((enabled.flat_map(str::lines)).filter(|line| line.starts_with("baseurl")))
}

/// The whole host, since a distribution's security updates are beside its packages.
fn most_used_host<'a>(lines: impl Iterator<Item = &'a str>) -> Option<FoundUpstream> {
    let lines = lines.filter(|line| !line.trim_start().starts_with('#'));
    let urls: Vec<_> = lines.filter_map(|line| root_of(first_url(line)?)).collect();
    let count = |it: &&FoundUpstream| urls.iter().filter(|other| other.url == it.url).count();
    urls.iter().max_by_key(count).cloned()
}

fn first_url(text: &str) -> Option<FoundUpstream> {
    let start = ["http://", "https://"]
        .into_iter()
        .filter_map(|it| text.find(it))
        .min()?;
    let (scheme, rest) = text[start..].split_whitespace().next()?.split_once("://")?;
    // A password may hold the characters that would otherwise end the URL.
    let login_end = rest.split('/').next()?.rfind('@');
    let is_end = |it: char| !it.is_ascii_graphic() || "\"'<>()|,\\?#`".contains(it);
    let rest = rest[login_end.map_or(0, |at| at + 1)..]
        .split(is_end)
        .next()?;
    let url: RequestUrl = format!("{scheme}://{rest}").parse().ok()?;
    // A machine that already uses farthing on its own port would make it its own upstream.
    (url.port() != 3128).then(|| FoundUpstream {
        url: url.as_str().trim_end_matches('/').to_owned(),
        has_login: login_end.is_some(),
    })
}

fn root_of(found: FoundUpstream) -> Option<FoundUpstream> {
    let url = found.url.parse::<RequestUrl>().ok()?.origin().to_owned();
    Some(FoundUpstream { url, ..found })
}

/// The URL on a line such as `key = URL` or `key: URL`.
fn setting(file: &str, key: &str) -> Option<FoundUpstream> {
    let mut lines = file.lines().filter_map(|line| line.split_once(['=', ':']));
    first_url(lines.rfind(|(name, _)| name.trim() == key)?.1)
}

fn variable(name: &str) -> Option<FoundUpstream> {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_rpm_upstream_is_the_base_url_of_an_enabled_repository() {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, text| std::fs::write(folder.path().join(name), text).unwrap();
        write("old.repo.rpmsave", "[old]\nbaseurl=https://old.example/\n");
        write(
            "unusable.repo",
            "[listed]\n#baseurl=https://a.example/\nmetalink=https://b.example/metalink\n\
             [debug]\nbaseurl=https://c.example/\nenabled = 0\n",
        );
        assert!(rpm(folder.path()).is_none());

        write(
            "base.repo",
            "[base]\nbaseurl=https://rpm.example/$releasever/os/\ngpgkey=https://d.example/\n",
        );
        assert_eq!(rpm(folder.path()).unwrap().url, "https://rpm.example");
    }

    #[test]
    fn the_host_of_most_repositories_is_chosen() {
        let list = "https://apk.example/alpine/v3.21/main\n\
                    @stable https://apk.example/alpine/v3.21/community\n\
                    https://own.example/packages\n\
                    #https://own.example/edge\n\
                    /media/cdrom/apks\n";
        let found = most_used_host(list.lines()).unwrap();
        assert_eq!(found.url, "https://apk.example");
    }
}
