//! Reads `Cache-Control` (RFC 9111 §5.2) and `CDN-Cache-Control` (RFC 9213).
//!
//! Invariant: a malformed directive never makes a response more reusable than a missing one.

use std::time::Duration;

use http::header::{CACHE_CONTROL, PRAGMA};
use http::{HeaderMap, HeaderName};
use sfv::{BareItem, Dictionary, ListEntry};

use super::exchange::ProxyMode;
use super::syntax::{self, MAX_DELTA_SECONDS};

/// Whether the client wants a 504 rather than a request to the origin.
pub fn only_if_cached(request: &HeaderMap) -> bool {
    RequestDirectives::parse(request).only_if_cached
}

/// Whether the request has `Cache-Control: no-store`.
pub fn forbids_storing(request: &HeaderMap) -> bool {
    RequestDirectives::parse(request).no_store
}

#[derive(Debug, Default, PartialEq)]
pub struct RequestDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl RequestDirectives {
    pub fn parse(headers: &HeaderMap) -> Self {
        let mut this = Self::default();
        if !headers.contains_key(CACHE_CONTROL) {
            this.no_cache =
                syntax::list(headers, PRAGMA).any(|it| it.eq_ignore_ascii_case(b"no-cache"));
            return this;
        }
        for_each_directive(headers, |name, argument| match name {
            b"no-cache" => this.no_cache = true,
            b"no-store" => this.no_store = true,
            b"only-if-cached" => this.only_if_cached = true,
            b"max-age" => set_once(&mut this.max_age, argument),
            b"max-stale" if argument.is_none() => this.max_stale = Some(MAX_DELTA_SECONDS),
            b"max-stale" => set_once(&mut this.max_stale, argument),
            b"min-fresh" => set_once(&mut this.min_fresh, argument),
            b"stale-if-error" => set_once(&mut this.stale_if_error, argument),
            _ => {}
        });
        this
    }
}

#[derive(Debug, Default, PartialEq)]
pub struct ResponseDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub private: bool,
    pub public: bool,
    pub immutable: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
    /// The headers listed in `private="…"` and `no-cache="…"`.
    pub private_headers: Vec<HeaderName>,
    /// Whether these came from `CDN-Cache-Control`, which also overrules `Expires`.
    pub targeted: bool,
}

impl ResponseDirectives {
    pub fn parse(headers: &HeaderMap, mode: ProxyMode) -> Self {
        if mode == ProxyMode::Reverse
            && let Some(targeted) = Self::parse_targeted(headers)
        {
            return targeted;
        }
        let mut this = Self::default();
        for_each_directive(headers, |name, argument| this.apply(name, argument));
        this
    }

    /// RFC 9213 §2.1: an empty or malformed header is ignored entirely.
    fn parse_targeted(headers: &HeaderMap) -> Option<Self> {
        let dictionary: Dictionary = syntax::structured(headers, "cdn-cache-control")?;
        let mut this = Self {
            targeted: true,
            ..Self::default()
        };
        for (name, entry) in &dictionary {
            let name = name.as_str();
            let ListEntry::Item(item) = entry else {
                this.apply(name.as_bytes(), None);
                continue;
            };
            let argument = match &item.bare_item {
                BareItem::Integer(seconds) => Some(seconds.to_string()),
                _ if matches!(name, "max-age" | "s-maxage") => return None,
                BareItem::Boolean(false) => continue,
                BareItem::String(fields) => Some(fields.as_str().to_owned()),
                _ => None,
            };
            this.apply(name.as_bytes(), argument.as_deref().map(str::as_bytes));
        }
        (!dictionary.is_empty()).then_some(this)
    }

    fn apply(&mut self, name: &[u8], argument: Option<&[u8]>) {
        match name {
            b"no-cache" => self.no_cache |= !self.add_private_headers(argument),
            b"private" => self.private |= !self.add_private_headers(argument),
            b"no-store" => self.no_store = true,
            b"public" => self.public = true,
            b"immutable" => self.immutable = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"max-age" => set_once(&mut self.max_age, argument),
            b"s-maxage" => set_once(&mut self.s_maxage, argument),
            b"stale-while-revalidate" => set_once(&mut self.stale_while_revalidate, argument),
            b"stale-if-error" => set_once(&mut self.stale_if_error, argument),
            _ => {}
        }
    }

    /// Records the headers that a `private` or `no-cache` directive lists. Returns `false` if the
    /// directive applies to the whole response: it lists no header, or an invalid or essential one.
    fn add_private_headers(&mut self, argument: Option<&[u8]>) -> bool {
        let dispensable = |name| {
            HeaderName::from_bytes(name)
                .ok()
                .filter(|name| !ESSENTIAL_HEADERS.contains(&name.as_str()))
        };
        let names = syntax::split(argument.unwrap_or_default(), b",").map(dispensable);
        let names = names.collect::<Option<Vec<_>>>().unwrap_or_default();
        self.private_headers.extend_from_slice(&names);
        !names.is_empty()
    }

    /// RFC 9111 §3.5: whether a response to a request with `Authorization` may serve others.
    pub fn allow_sharing(&self) -> bool {
        self.public || self.must_revalidate || self.s_maxage.is_some()
    }
}

/// Visits each directive's lower-case name and unquoted argument.
fn for_each_directive(headers: &HeaderMap, mut visit: impl FnMut(&[u8], Option<&[u8]>)) {
    let lines = headers.get_all(CACHE_CONTROL).into_iter();
    // Semicolons are a common mistake, and a `private` that follows one must still be obeyed.
    for directive in lines.flat_map(|line| syntax::split(line.as_bytes(), b",;")) {
        let end = directive.iter().position(|byte| b"= \t".contains(byte));
        let (name, rest) = directive.split_at(end.unwrap_or(directive.len()));
        let argument = match rest {
            [b'=', b'"', quoted @ .., b'"'] => Some(quoted),
            [b'=', token @ ..] => Some(token),
            _ => None,
        };
        if let Some(lower) = [0; MAX_DIRECTIVE_LEN].get_mut(..name.len()) {
            lower.copy_from_slice(name);
            lower.make_ascii_lowercase();
            visit(lower, argument);
        }
    }
}

/// RFC 9111 §4.2.1: the first occurrence wins, and an invalid value counts as zero.
fn set_once(slot: &mut Option<Duration>, argument: Option<&[u8]>) {
    slot.get_or_insert(argument.and_then(syntax::delta_seconds).unwrap_or_default());
}

const MAX_DIRECTIVE_LEN: usize = "stale-while-revalidate".len();
const ESSENTIAL_HEADERS: [&str; 5] = [
    "cache-control",
    "cdn-cache-control",
    "content-encoding",
    "content-length",
    "vary",
];
