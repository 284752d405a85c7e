//! The settings that send each client through the forward proxy, and make it trust the proxy's CA.
//!
//! Invariant: the system's roots stay trusted, since the hosts that are not intercepted are
//! tunnelled with their own certificates.

use super::mirrors::add_maven_settings;
use super::script::{DESTDIR, MARK, own_file};
use super::{ClientSettings, FilePlace};
use crate::config::{Hosts, ProxyConfig};
use crate::http_cache::RequestUrl;

pub fn settings(config: &ProxyConfig, proxy: &RequestUrl, ca: Option<String>) -> ClientSettings {
    let mut settings = ClientSettings::default();
    let (url, direct) = (proxy.origin(), direct_hosts(config));
    let no_proxy = direct.join(",");
    // curl, wget and apt read only the lower case; some others only the upper.
    settings.set(
        &["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY"],
        url,
    );
    // Yarn 2 and later read only their own.
    settings.set(&["YARN_HTTP_PROXY", "YARN_HTTPS_PROXY"], url);
    settings.set(&["no_proxy", "NO_PROXY"], &no_proxy);

    let apt =
        format!("// {MARK}\nAcquire::http::Proxy \"{url}\";\nAcquire::https::Proxy \"{url}\";\n");
    let path = "/etc/apt/apt.conf.d/90farthing".to_owned();
    settings.add_file("apt", FilePlace::System(path), apt);
    for daemon in ["containerd", "docker"] {
        let variables = format!("HTTP_PROXY={url} HTTPS_PROXY={url} NO_PROXY={no_proxy}");
        let path = format!("/etc/systemd/system/{daemon}.service.d/farthing.conf");
        let text = format!("# {MARK}\n# {path}\n[Service]\nEnvironment={variables}\n");
        settings.add_file(daemon, FilePlace::System(path), text);
    }
    java(&mut settings, proxy, &direct, ca.is_some());
    if let Some(ca) = ca {
        trust(&mut settings, &ca);
    }
    settings
}

/// Loopback, the services from which cloud machines get their credentials, and `pac.bypass`.
fn direct_hosts(config: &ProxyConfig) -> Vec<String> {
    let listed = (config.pac.bypass_hosts.iter()).filter_map(|pattern| match &pattern.hosts {
        Hosts::Exact(name) | Hosts::Subdomains(name) => Some(name.clone()),
        Hosts::All => None,
    });
    let networks = config.pac.bypass_networks.iter().map(ToString::to_string);
    let always = ALWAYS_DIRECT.map(str::to_owned).into_iter();
    always.chain(listed).chain(networks).collect()
}

/// Java ignores the usual variables, and Maven ignores Java's.
fn java(settings: &mut ClientSettings, proxy: &RequestUrl, direct: &[String], has_ca: bool) {
    let (host, port) = (proxy.host(), proxy.port());
    let names = direct.iter().filter(|name| !name.contains(['/', ':']));
    let patterns = names.map(|name| {
        if name.starts_with('.') {
            format!("*{name}")
        } else {
            name.clone()
        }
    });
    let direct = Vec::from_iter(patterns).join("|");

    let element = |protocol| {
        format!(
            "<proxy><id>{protocol}</id><protocol>{protocol}</protocol><host>{host}</host>\
             <port>{port}</port><nonProxyHosts>{direct}</nonProxyHosts></proxy>"
        )
    };
    let proxies = format!("<proxies>{}{}</proxies>", element("http"), element("https"));
    add_maven_settings(settings, &proxies);

    let option = |protocol| format!("-D{protocol}.proxyHost={host} -D{protocol}.proxyPort={port}");
    let mut options = format!(
        "{} {} -Dhttp.nonProxyHosts={direct}",
        option("http"),
        option("https")
    );
    if has_ca {
        options += " -Djavax.net.ssl.trustStore=";
    }
    settings.set_with_file(
        &["JAVA_TOOL_OPTIONS"],
        &options,
        has_ca.then_some("cacerts"),
    );
}

fn trust(settings: &mut ClientSettings, ca: &str) {
    settings.set_with_file(&BUNDLE_VARIABLES, "", Some("bundle.pem"));
    settings.set_with_file(&["NODE_EXTRA_CA_CERTS"], "", Some("ca.pem"));
    let text = format!("# {MARK}\n{ca}");
    settings.add_file("ca", FilePlace::Own("ca.pem"), text.clone());
    for folder in [
        "/usr/local/share/ca-certificates",
        "/etc/pki/ca-trust/source/anchors",
    ] {
        let place = FilePlace::System(format!("{folder}/farthing.crt"));
        settings.add_file("ca", place, text.clone());
    }

    let [ca, bundle, store] = ["ca.pem", "bundle.pem", "cacerts"].map(own_file);
    settings.user_commands.push(format!(
        r#"for farthing_roots in {SYSTEM_BUNDLES} /dev/null; do
    [ ! -r "$farthing_roots" ] || break
done
cat "$farthing_roots" {ca} >{bundle}
if command -v keytool >/dev/null; then (
    unset JAVA_TOOL_OPTIONS
    java_home=$(java -XshowSettings:properties -version 2>&1 | sed -n 's/^ *java\.home = //p')
    cat "$java_home/lib/security/cacerts" >{store} &&
        keytool -importcert -noprompt -alias farthing-env -storepass changeit \
            -keystore {store} -file {ca} 2>/dev/null
) || echo "farthing: cannot add the CA to a copy of Java's trust store" >&2; fi"#
    ));
    settings.system_commands.push(format!(
        "if [ -n {DESTDIR} ]; then :\n\
         elif command -v update-ca-trust >/dev/null; then update-ca-trust\n\
         else update-ca-certificates; fi"
    ));
}

const ALWAYS_DIRECT: [&str; 9] = [
    "localhost",
    "127.0.0.1",
    "::1",
    "169.254.169.254",
    "169.254.170.2",
    "169.254.170.23",
    "fd00:ec2::23",
    "fd00:ec2::254",
    "metadata.google.internal",
];

/// Each of these replaces a client's roots.
const BUNDLE_VARIABLES: [&str; 10] = [
    "SSL_CERT_FILE",
    "CURL_CA_BUNDLE",
    "REQUESTS_CA_BUNDLE",
    "PIP_CERT",
    "GIT_SSL_CAINFO",
    "CARGO_HTTP_CAINFO",
    "CONDA_SSL_VERIFY",
    "MAMBA_SSL_VERIFY",
    "AWS_CA_BUNDLE",
    // A `cafile` in an npmrc would override `NODE_EXTRA_CA_CERTS`.
    "npm_config_cafile",
];

const SYSTEM_BUNDLES: &str =
    "/etc/ssl/certs/ca-certificates.crt /etc/pki/tls/certs/ca-bundle.crt /etc/ssl/cert.pem";
