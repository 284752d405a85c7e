//! Finds the keys behind a URL or a prefix, as the proxy makes them, for the operator's commands.

use super::answers;
use crate::http_cache::{CacheKey, RequestUrl};
use crate::proxy::context::mirror_records::MirrorRecord;
use crate::proxy::context::request::RequestContext;
use crate::proxy::context::shared::Proxy;

/// What a purge has to remove from the store.
#[derive(Default)]
pub struct PurgeTargets {
    pub keys: Vec<CacheKey>,
    pub prefixes: Vec<String>,
}

/// The key that a URL's body is under. For a file with a digest, it may be another URL's.
pub fn stored_key(proxy: &Proxy, url: &RequestUrl) -> CacheKey {
    let resolved = proxy.routes.resolve(url);
    let source = resolved.rule.and_then(|rule| {
        let sources = proxy
            .mirror_records
            .iter_by_url()
            .filter_map(|found| match &found.record {
                MirrorRecord::StoredAs { url_key, key, .. } if url_key == rule.url_key.as_str() => {
                    Some((found.time, CacheKey::from_name(key)))
                }
                _ => None,
            });
        sources.max()
    });
    source.map_or(resolved.key, |(_, key)| key)
}

/// Forgets the answers for `url`, and returns what is stored for it. Its digest stays known.
pub fn forget_url(proxy: &Proxy, url: &RequestUrl) -> PurgeTargets {
    let resolved = proxy.routes.resolve(url);
    let mut keys = vec![resolved.key];
    if let Some(rule) = resolved.rule {
        keys.extend(
            proxy.routes[resolved.route]
                .origin
                .mirror_options()
                .former_key(url),
        );
        keys.extend(forget_where(proxy, |key| key == rule.url_key.as_str()));
    }
    PurgeTargets::new(keys, Vec::new())
}

/// Likewise for every URL that starts with `prefix`.
pub fn forget_prefix(proxy: &Proxy, prefix: &RequestUrl) -> PurgeTargets {
    let route = &proxy.routes[proxy.routes.find(prefix)];
    let (resolved, has_query) = (proxy.routes.resolve(prefix), prefix.as_str().contains('?'));
    let (mut keys, mut prefixes) = (Vec::new(), vec![prefix.to_string()]);
    // Ignored parameters may have been all of the query. The key then covers no other path.
    match resolved.key.as_str().contains('?') {
        true if has_query => prefixes.push(resolved.key.to_string()),
        false if has_query => {
            prefixes.push(format!("{}?", resolved.key));
            keys.push(resolved.key);
        }
        _ => {}
    }
    if let Some(preset) = route.origin.preset.as_ref().filter(|_| !has_query) {
        prefixes.extend(route.origin.mirror_options().key_prefixes(preset, prefix));
    }
    keys.extend(forget_where(proxy, |key| {
        prefixes.iter().any(|it| key.starts_with(it))
    }));
    PurgeTargets::new(keys, prefixes)
}

/// For a URL that a client has just written to.
pub fn note_write(ctx: &RequestContext) {
    answers::forget_refusal(ctx);
    let listed = super::listing_id(ctx.origin(), super::rule_of(ctx));
    ctx.proxy.mirror_records.remove(listed);
}

/// Returns the other keys that those URLs were served from.
fn forget_where(proxy: &Proxy, is_covered: impl Fn(&str) -> bool) -> Vec<CacheKey> {
    let mut keys = Vec::new();
    for found in proxy.mirror_records.iter_by_url() {
        match &found.record {
            MirrorRecord::StoredAs { url_key, key, .. } if is_covered(url_key) => {
                keys.push(CacheKey::from_name(key));
            }
            MirrorRecord::Answer(answer) if is_covered(&answer.url_key) => {}
            _ => continue,
        }
        proxy.mirror_records.remove(found.id);
    }
    keys
}

impl PurgeTargets {
    /// Leaves out whatever another target covers, so that nothing is counted twice.
    fn new(mut keys: Vec<CacheKey>, mut prefixes: Vec<String>) -> Self {
        prefixes.sort();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(&**shorter));
        keys.sort();
        keys.dedup();
        keys.retain(|key| !prefixes.iter().any(|it| key.as_str().starts_with(it)));
        Self { keys, prefixes }
    }
}
