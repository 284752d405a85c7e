mod indexes;
mod rules;

use std::path::Path;

use super::*;
use crate::config::ProxyConfig;
use crate::http_cache::RequestUrl;

fn rule(preset: &str, path: &str) -> MirrorRule {
    let config = format!("[[origin]]\nhost = '*'\npreset = '{preset}'");
    let config = ProxyConfig::parse(&config, Path::new("")).unwrap();
    config.origins[0].mirror_rule(&url(path)).unwrap()
}

fn url(path: &str) -> RequestUrl {
    let root: RequestUrl = "http://cache.example/".parse().unwrap();
    root.join(path).unwrap()
}

fn urls(path: &str) -> MirrorUrls {
    let signer = LinkSigner::new(b"secret", "cache.example");
    MirrorUrls::new(
        url(path),
        "https://index.example/base".parse().ok(),
        "",
        signer,
    )
}

fn hex(fill: char) -> String {
    fill.to_string().repeat(64)
}
