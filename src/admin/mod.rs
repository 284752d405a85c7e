//! Metrics and the API on the admin port.
