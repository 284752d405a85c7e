//! How to reach a URL that an upstream has named, such as its token service.
//!
//! Invariant: only the upstream's own scheme, host and port are trusted as the operator's choice.
//! Any other host must pass the destination guard, and no `[[origin]]` lends it credentials.

use std::sync::Arc;

use crate::config::{OriginConfig, Upstream};
use crate::egress::FetchOptions;
use crate::http_cache::RequestUrl;

/// Options that send a request for `url` unchanged, over the same links as `options`.
pub fn options(options: &FetchOptions, url: &RequestUrl) -> FetchOptions {
    let upstream = options.origin.upstream.as_ref();
    let origin = OriginConfig {
        upstream: upstream.filter(|it| is_on(it, url)).map(|it| Upstream {
            base_path: String::new(),
            ..it.clone()
        }),
        ..OriginConfig::catch_all(options.origin.links.clone())
    };
    let mut options = options.clone();
    (options.origin, options.on_informational) = (Arc::new(origin), None);
    options
}

fn is_on(upstream: &Upstream, url: &RequestUrl) -> bool {
    let root = upstream.to_string().parse();
    root.is_ok_and(|root: RequestUrl| root.origin() == url.origin())
}
