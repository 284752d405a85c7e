//! The settings that point each client at its mirror.

use quick_xml::escape::escape;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::script::{DESTDIR, MARK, quote};
use super::{ClientSettings, FilePlace};
use crate::config::{Hosts, OriginConfig, ProxyConfig};
use crate::http_cache::RequestUrl;

/// A mirror, as a client reaches it. Its URLs have no slash at the end.
#[derive(Deserialize, Serialize)]
pub struct MirrorSummary {
    pub preset: String,
    pub url: String,
    pub upstream: String,
    pub namespaces: Vec<String>,
    /// Whether it takes the requests that name no namespace.
    pub is_default: bool,
}

/// The origins with a preset and an upstream, for a client that reaches the proxy at `proxy`. A
/// path that is the preset's name comes first, and then the shortest.
pub fn list_mirrors(
    config: &ProxyConfig,
    proxy: &RequestUrl,
    is_served: impl Fn(&OriginConfig) -> bool,
) -> Vec<MirrorSummary> {
    let mut origins: Vec<_> = config.origins.iter().filter(|it| is_served(it)).collect();
    origins.sort_by_key(|origin| {
        let path = &origin.mount.path;
        (!origin.has_preset(path.trim_start_matches('/')), path.len())
    });
    let summary = |origin: &OriginConfig| {
        let host = match &origin.host.hosts {
            Hosts::Exact(name) => name,
            Hosts::Subdomains(suffix) if !proxy.host().ends_with(suffix) => return None,
            _ => proxy.host(),
        };
        let (port, path) = (origin.host.port.unwrap_or(proxy.port()), &origin.mount.path);
        let root: RequestUrl = format!("{}://{host}:{port}{path}/", proxy.scheme())
            .parse()
            .ok()?;
        Some(MirrorSummary {
            preset: origin.preset.as_ref()?.name.to_string(),
            url: format!("{}{path}", root.origin()),
            upstream: origin.upstream.as_ref()?.to_string(),
            namespaces: origin.mount.namespaces.clone(),
            is_default: config.route_url(&root).1.id() == origin.id(),
        })
    };
    origins.into_iter().filter_map(|it| summary(it)).collect()
}

pub fn settings(mirrors: &[MirrorSummary]) -> ClientSettings {
    let mut settings = ClientSettings::default();
    let all = |preset: &'static str| mirrors.iter().filter(move |it| it.preset == preset);
    for (preset, add) in SINGLE_MIRROR_CLIENTS {
        if let Some(mirror) = all(preset).next() {
            add(&mut settings, mirror);
        }
    }
    git(&mut settings, &Vec::from_iter(all("git")));
    all("oci").for_each(|mirror| containerd(&mut settings, mirror));
    // These clients send no `ns`, and look for a registry only at the root of a host.
    let is_at_root = |it: &&MirrorSummary| it.is_default && it.url.matches('/').count() == 2;
    if let Some(mirror) = all("oci").find(is_at_root) {
        docker_and_podman(&mut settings, mirror);
    }
    for (preset, files) in SOURCE_LISTS {
        all(preset).for_each(|mirror| source_lists(&mut settings, preset, files, mirror));
    }
    settings
}

fn python(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    settings.set(
        &["PIP_INDEX_URL", "UV_DEFAULT_INDEX"],
        &mirror.python_index(),
    );
    if mirror.is_plain_http() {
        settings.set(&["PIP_TRUSTED_HOST"], authority(&mirror.url));
    }
}

fn npm(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    let names = ["npm_config_registry", "pnpm_config_registry"];
    settings.set(&names, &format!("{}/", mirror.url));
    settings.set(&["YARN_NPM_REGISTRY_SERVER"], &mirror.url);
    if mirror.is_plain_http() {
        let address = authority(&mirror.url);
        let host = address.rsplit_once(':').map_or(address, |(host, _)| host);
        settings.set(&["YARN_UNSAFE_HTTP_WHITELIST"], host);
    }
}

fn go(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    settings.set(&["GOPROXY"], &format!("{},direct", mirror.url));
}

fn conda(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    settings.set(&["CONDA_CHANNEL_ALIAS", "MAMBA_CHANNEL_ALIAS"], &mirror.url);
}

fn huggingface(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    settings.set(&["HF_ENDPOINT"], &mirror.url);
}

/// Cargo reads a source replacement only from a file.
fn cargo(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    let registry = json!(format!("sparse+{}/", mirror.url));
    let text = format!(
        "# {MARK}\n[source.crates-io]\nreplace-with = \"farthing\"\n\n\
         [source.farthing]\nregistry = {registry}\n"
    );
    let path = r#""${CARGO_HOME:-$HOME/.cargo}/config.toml""#;
    settings.add_file("cargo", FilePlace::User(path), text);
}

fn maven(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    let url = escape(&mirror.url);
    let mirror = format!("<id>farthing</id><mirrorOf>central</mirrorOf><url>{url}</url>");
    add_maven_settings(
        settings,
        &format!("<mirrors><mirror>{mirror}</mirror></mirrors>"),
    );
}

pub fn add_maven_settings(settings: &mut ClientSettings, element: &str) {
    let text = format!("<!-- {MARK} -->\n<settings>\n  {element}\n</settings>\n");
    let place = FilePlace::User(r#""$HOME/.m2/settings.xml""#);
    settings.add_file("maven", place, text);
}

fn git(settings: &mut ClientSettings, mirrors: &[&MirrorSummary]) {
    // Pushes keep the upstream's URL, for which git has the credentials.
    let rewrites = mirrors.iter().flat_map(|mirror| {
        let fetch = format!("url.{}/.insteadOf", mirror.url);
        let push = format!("url.{}/.pushInsteadOf", mirror.upstream);
        [fetch, push].map(|key| (key, format!("{}/", mirror.upstream)))
    });
    settings.git_config.extend(rewrites);
}

fn containerd(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    for registry in mirror.registries() {
        let path = format!("/etc/containerd/certs.d/{registry}/hosts.toml");
        let text = format!(
            "# {MARK}\n# {path}\n[host.{}]\ncapabilities = [\"pull\", \"resolve\"]\n",
            json!(mirror.url)
        );
        settings.add_file("containerd", FilePlace::System(path), text);
    }
}

fn docker_and_podman(settings: &mut ClientSettings, mirror: &MirrorSummary) {
    let (address, insecure) = (json!(authority(&mirror.url)), mirror.is_plain_http());
    let mut daemon = json!({ "registry-mirrors": [mirror.url] });
    if insecure {
        daemon["insecure-registries"] = json!([address]);
    }
    settings.add_file("docker", FilePlace::PrintedOnly, format!("{daemon:#}\n"));

    let mut text = format!("# {MARK}\n");
    for registry in mirror.registries() {
        text += &format!(
            "[[registry]]\nlocation = {}\nmirror = [{{ location = {address}, insecure = {insecure} }}]\n",
            json!(registry)
        );
    }
    let path = r#""$HOME/.config/containers/registries.conf.d/farthing.conf""#;
    settings.add_file("podman", FilePlace::User(path), text);
}

/// These package managers have no setting for a mirror, so the URL in their lists is replaced.
fn source_lists(
    settings: &mut ClientSettings,
    client: &'static str,
    files: &[&str],
    mirror: &MirrorSummary,
) {
    let literal = |text: &str, special: &str| -> String {
        let escaped = |it| special.contains(it).then_some('\\').into_iter().chain([it]);
        text.chars().flat_map(escaped).collect()
    };
    let old = mirror
        .upstream
        .split_once("://")
        .map_or("", |(_, rest)| rest);
    let (old, new) = (
        literal(old, r"\.[]*^$+?(){}|#"),
        literal(&mirror.url, r"\&#"),
    );
    let edit = quote(&format!(r"s#https?://{old}(/|[[:space:]]|$)#{new}\1#g"));
    let files = Vec::from_iter(files.iter().map(|path| format!("{DESTDIR}{path}"))).join(" ");
    let command = format!(
        "for file in {files}; do\n    [ ! -f \"$file\" ] || sed -E -i {edit} \"$file\"\ndone"
    );
    settings.add_file(client, FilePlace::PrintedOnly, format!("{command}\n"));
    settings.system_commands.push(command);
}

impl MirrorSummary {
    /// The URL of the simple API, with a slash at the end.
    pub fn python_index(&self) -> String {
        match self.upstream.ends_with("simple") {
            true => format!("{}/", self.url),
            false => format!("{}/simple/", self.url),
        }
    }

    fn is_plain_http(&self) -> bool {
        self.url.starts_with("http:")
    }

    /// The names by which images refer to this registry.
    fn registries(&self) -> Vec<String> {
        match &self.namespaces {
            names if names.is_empty() => vec![authority(&self.upstream).to_owned()],
            names => names.clone(),
        }
    }
}

fn authority(url: &str) -> &str {
    url.split('/').nth(2).unwrap_or_default()
}

type AddSettings = fn(&mut ClientSettings, &MirrorSummary);

const SINGLE_MIRROR_CLIENTS: [(&str, AddSettings); 7] = [
    ("pypi", python),
    ("npm", npm),
    ("go", go),
    ("conda", conda),
    ("huggingface", huggingface),
    ("cargo", cargo),
    ("maven", maven),
];

const SOURCE_LISTS: [(&str, &[&str]); 3] = [
    (
        "apt",
        &["/etc/apt/sources.list", "/etc/apt/sources.list.d/*"],
    ),
    ("rpm", &["/etc/yum.repos.d/*.repo"]),
    ("apk", &["/etc/apk/repositories"]),
];
