//! What each miss reason means for the bill. The reasons are those reported in `Cache-Status`.

/// The setting that would turn such a miss into a hit; `None` where none would, or where it would
/// give one user's response to another.
pub fn remedy(reason: &str) -> Option<&'static str> {
    Some(match reason {
        "uri-miss" => {
            "new or evicted: more `memory` or `disk`, or `ignore_query` if URLs vary needlessly"
        }
        "not-worth-it" | "too-large" | "partial" => "more `memory` or `disk`",
        "stale" | "revalidation" => {
            "`force_lifetime`, only if clients may get outdated content; never for a package index"
        }
        "no-lifetime" => "`default_lifetime`, only if clients may get outdated content",
        "no-store" => {
            "set Cache-Control in `response_headers`, only if all users may share the content"
        }
        "vary-miss" => {
            "set the header that it varies by in `request_headers`, only if all users may share one variant"
        }
        "vary-star" => "remove Vary in `response_headers`, only if all users may share the content",
        "bypass" => "remove `bypass`",
        "tunnel" => "list the host in `[intercept]`, or give it an `upstream`",
        _ => return None,
    })
}

/// Whether the response could be stored, so that the ghost caches see the miss too.
pub fn was_storable(reason: &str) -> bool {
    matches!(
        reason,
        "uri-miss"
            | "vary-miss"
            | "partial"
            | "stale"
            | "request"
            | "not-worth-it"
            | "too-large"
            | "disk-busy"
            | "purged"
    )
}
