//! End-to-end scenarios. Each starts the real binary and its own origins on loopback, and
//! asserts what a user can see.

pub mod harness;

mod caching;
mod configuring;
mod links;
mod origins;
#[cfg(feature = "lab")]
mod papers;
#[cfg(feature = "lab")]
mod planning;
mod relaying;
