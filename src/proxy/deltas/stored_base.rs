//! A cached response, read as the base of a delta.
//!
//! Invariant: reading it never starts a fetch. It stays readable after a newer version replaces it,
//! but not after it is evicted.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::StatusCode;
use http::header::{ETAG, LAST_MODIFIED};
use tokio::runtime::Handle;
use xxhash_rust::xxh3::Xxh3Default;

use crate::delta::BaseSource;
use crate::http_cache::{CacheKey, StoredResponse};
use crate::presets;
use crate::proxy::context::request::RequestContext;
use crate::store::{Coverage, Read, Reader, Store};

pub struct StoredBase {
    store: Arc<Store>,
    /// Reads nothing, but keeps the bytes if the object is replaced.
    held: Reader,
    length: u64,
    runtime: Handle,
    pub fingerprint: u64,
    /// Whether the origin decides for each client whether it may be read.
    pub is_private: bool,
}

impl StoredBase {
    /// The variant of `key` that suits the request, fresh or stale, if all of it is cached.
    pub async fn open(ctx: &RequestContext, key: &CacheKey) -> Option<Arc<Self>> {
        let mut base = Self::find(ctx, key, |head| head.matches(&ctx.request.headers)).await?;
        base.fingerprint = base.sample().await?;
        Some(base.into())
    }

    /// The body of any variant of `key`, if it is no larger than a manifest.
    pub async fn read_small(ctx: &RequestContext, key: &CacheKey) -> Option<Bytes> {
        let is_small = |head: &StoredResponse| head.length().is_some_and(|it| it <= MAX_SMALL_LEN);
        let file = Self::find(ctx, key, is_small).await?;
        file.read_range(0..file.length).await
    }

    async fn find(
        ctx: &RequestContext,
        key: &CacheKey,
        is_wanted: impl Fn(&StoredResponse) -> bool,
    ) -> Option<Self> {
        let store = &ctx.proxy.store;
        let _on_disk = store.load_from_disk(key, ctx.route().price_key).await;
        let variants = store.variants(key)?;
        let object = variants.iter().rfind(|object| {
            let head = object.head();
            object.allowed_clients.includes(ctx.principal.address)
                && head.status() == StatusCode::OK
                && is_wanted(&head)
        })?;
        let length = object.length().filter(|&it| it >= MIN_BASE_LEN)?;
        matches!(object.coverage(0..length), Coverage::Stored).then(|| Self {
            is_private: ctx.rule.is_some() && presets::is_private(&object.head()),
            store: store.clone(),
            held: Reader::new(store, object, 0..0),
            length,
            runtime: Handle::current(),
            fingerprint: 0,
        })
    }

    /// Hashes the length, the validator and both ends, since reading everything could take long. If
    /// two versions differ only elsewhere, the delta fails its checksum and is sent again plain.
    async fn sample(&self) -> Option<u64> {
        let (head, mut hasher) = (self.held.object().head(), Xxh3Default::new());
        let validator = head.header(&ETAG).or(head.header(&LAST_MODIFIED));
        validator.inspect(|it| hasher.update(it.as_bytes()));
        hasher.update(&self.length.to_le_bytes());
        for start in [0, self.length - MIN_BASE_LEN] {
            hasher.update(&self.read_range(start..start + MIN_BASE_LEN).await?);
        }
        Some(hasher.digest())
    }

    async fn read_range(&self, range: Range<u64>) -> Option<Bytes> {
        let length = (range.end - range.start) as usize;
        let mut reader = Reader::new(&self.store, self.held.object(), range);
        let mut bytes = Vec::with_capacity(length);
        while let Read::Data(data) = reader.read(Duration::ZERO).await {
            bytes.extend_from_slice(&data);
        }
        (bytes.len() == length).then(|| bytes.into())
    }
}

impl BaseSource for StoredBase {
    fn length(&self) -> u64 {
        self.length
    }

    fn read(&self, range: Range<u64>) -> Option<Bytes> {
        self.runtime.block_on(self.read_range(range))
    }
}

const MIN_BASE_LEN: u64 = 128;
const MAX_SMALL_LEN: u64 = 256 * 1024;
