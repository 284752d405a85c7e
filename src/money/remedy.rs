//! What would turn each kind of miss into a hit.

/// `None` where no setting helps.
pub fn remedy(reason: &str) -> Option<&'static str> {
    match reason {
        "not-worth-it" | "too-large" => Some("raise `memory` in [cache]"),
        _ => None,
    }
}
