//! Patterns that match host names.

/// `assets.example`, `*.example` or `*`, optionally with a port.
#[derive(Clone, Debug, PartialEq)]
pub struct HostPattern {}
