//! Finds the cached files that a response could be a delta against.
//!
//! Invariant: a base is of the request's own route. The size of a delta tells something about its
//! base, so a private file is used only for a client that the origin lets read it.

use std::sync::Arc;

use http::StatusCode;
use http::header::{AUTHORIZATION, COOKIE};
use ring::hmac;
use xxhash_rust::xxh3::xxh3_64;

use super::claims::{BaseId, MAX_BASES};
use super::layers;
use super::stored_base::StoredBase;
use crate::http_cache::CacheKey;
use crate::peers::deltas::{FileFamily, KnownFile, rank_by_likeness};
use crate::presets;
use crate::proxy::context::request::RequestContext;

pub struct NamedBase {
    pub id: BaseId,
    pub stored: Arc<StoredBase>,
}

/// Lists the requested file, so that it can be a base for its other versions.
pub fn remember(ctx: &RequestContext, status: StatusCode) {
    if !matches!(status.as_u16(), 200 | 206 | 304) {
        return;
    }
    ctx.proxy.peers.deltas.files.add(KnownFile {
        family: family(ctx, path(ctx)),
        path: path(ctx).to_owned(),
        key: ctx.key.as_str().to_owned(),
        credentials: credentials(ctx),
    });
}

/// For a child: the bases to offer, the most promising first.
pub async fn choose(ctx: &RequestContext) -> Vec<NamedBase> {
    let named = |path: &str, stored: Arc<StoredBase>| {
        let (path, fingerprint) = (xxh3_64(path.as_bytes()), stored.fingerprint);
        let id = BaseId { path, fingerprint };
        NamedBase { id, stored }
    };
    if let Some(stale) = StoredBase::open(ctx, &ctx.key).await {
        return vec![named(path(ctx), stale)];
    }
    let mut files = known_like(ctx, path(ctx));
    let repository = (ctx.rule.as_ref()).and_then(|rule| rule.repository());
    match &repository {
        Some(_) => layers::rank(path(ctx), &manifests(ctx).await, &mut files),
        None => rank_by_likeness(path(ctx), &mut files, |file| &file.path),
    }
    let (mut bases, credentials) = (Vec::new(), credentials(ctx));
    for file in files.iter().take(MAX_LOOKUPS) {
        // A registry gives each pull a new token, which is good for the whole repository.
        let may_read = file.credentials == credentials
            || repository.is_some() && folder(&file.path) == folder(path(ctx));
        let stored = open(ctx, file)
            .await
            .filter(|it| may_read || !it.is_private);
        bases.extend(stored.map(|stored| named(&file.path, stored)));
        if bases.len() == MAX_BASES {
            break;
        }
    }
    bases
}

/// For a parent: those of the offered bases that it holds, each with its position in the offer.
pub async fn find(ctx: &RequestContext, offered: &[BaseId]) -> Vec<(usize, Arc<StoredBase>)> {
    let (files, mut found) = (known_like(ctx, path(ctx)), Vec::new());
    for (position, id) in offered.iter().enumerate() {
        let is_named = |path: &str| xxh3_64(path.as_bytes()) == id.path;
        let own_key = is_named(path(ctx)).then(|| ctx.key.clone());
        let others = files.iter().filter(|file| is_named(&file.path));
        let keys: Vec<_> = (own_key.into_iter())
            .chain(others.map(|file| CacheKey::from_name(&file.key)))
            .collect();
        for key in keys.iter().take(MAX_LOOKUPS) {
            let stored = StoredBase::open(ctx, key).await;
            if let Some(stored) = stored.filter(|it| it.fingerprint == id.fingerprint) {
                found.push((position, stored));
                break;
            }
        }
    }
    found
}

/// Whether the origin has had to accept the client's credentials for the response. A public file
/// is served from the cache whatever they are, and so shows no right to a private base.
pub fn has_checked_credentials(ctx: &RequestContext) -> bool {
    let variants = ctx.proxy.store.variants(&ctx.key).unwrap_or_default();
    !variants.is_empty() && variants.iter().all(|it| presets::is_private(&it.head()))
}

/// The cached manifests of the repository that a blob is requested from, the newest first.
async fn manifests(ctx: &RequestContext) -> Vec<layers::ImageManifest> {
    let Some(repository) = folder(path(ctx)).strip_suffix("/blobs") else {
        return Vec::new();
    };
    let mut manifests = Vec::new();
    let files = known_like(ctx, &format!("{repository}/manifests/0"));
    for file in files.iter().take(MAX_MANIFESTS) {
        let text = StoredBase::read_small(ctx, &CacheKey::from_name(&file.key)).await;
        manifests.extend(text.and_then(|text| serde_json::from_slice(&text).ok()));
    }
    manifests
}

async fn open(ctx: &RequestContext, file: &KnownFile) -> Option<Arc<StoredBase>> {
    StoredBase::open(ctx, &CacheKey::from_name(&file.key)).await
}

fn known_like(ctx: &RequestContext, path: &str) -> Vec<Arc<KnownFile>> {
    ctx.proxy.peers.deltas.files.family(family(ctx, path))
}

fn family(ctx: &RequestContext, path: &str) -> FileFamily {
    let scope = format!("{} {}", ctx.origin().id(), ctx.url.host());
    // A repository's name is exact, and a tag can be any word.
    match (ctx.rule.as_ref()).and_then(|rule| rule.repository()) {
        Some(_) => FileFamily::new(&format!("{scope} {}", folder(path)), ""),
        None => FileFamily::new(&scope, path),
    }
}

/// A link that a preset wrote into an index is named by the URL that it leads to.
fn path(ctx: &RequestContext) -> &str {
    let link = ctx.rule.as_ref().and_then(|it| it.external_url.as_ref());
    link.map_or(&ctx.url, |link| &link.url).path()
}

fn folder(path: &str) -> &str {
    path.rsplit_once('/').map_or("", |(folder, _)| folder)
}

/// Keyed, so that a password cannot be guessed from the saved list. A query may hold a signature.
fn credentials(ctx: &RequestContext) -> u64 {
    let secret = (ctx.proxy.config.hierarchy.as_ref()).map_or("", |it| it.secret.expose());
    let mut mac = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()));
    let (_, query) = ctx.url.as_str().split_once('?').unwrap_or_default();
    mac.update(query.as_bytes());
    for name in [AUTHORIZATION, COOKIE] {
        mac.update(b"\n");
        (ctx.request.headers.get_all(name).iter()).for_each(|value| mac.update(value.as_bytes()));
    }
    xxh3_64(mac.sign().as_ref())
}

/// Each may read the disk.
const MAX_LOOKUPS: usize = 8;
const MAX_MANIFESTS: usize = 24;
