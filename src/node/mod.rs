//! Wiring, listeners, reload and shutdown.
