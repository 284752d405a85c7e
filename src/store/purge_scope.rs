//! What a purge covers, and whether it is hard or soft.

use crate::http_cache::CacheKey;

#[derive(Clone, Copy)]
pub enum PurgeScope<'a> {
    Key(&'a CacheKey),
    /// Every key that starts with this.
    Prefix(&'a str),
    /// The members of a cache group (RFC 9875), in one origin or in all.
    Group {
        name: &'a str,
        origin: Option<&'a str>,
    },
}

#[derive(Clone, Copy, PartialEq)]
pub enum PurgeMode {
    /// The bytes stay, and are served again once the origin has confirmed them.
    Soft,
    Hard,
}
