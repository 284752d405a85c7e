//! End-to-end scenarios. Each starts the real binary and its own origins on loopback, and
//! asserts what a user can see.

pub mod harness;

mod access;
mod alerting;
mod browsers;
mod caching;
mod clients;
mod configuring;
mod curl;
mod dashboard;
mod deltas;
mod demo;
mod disk;
mod faults;
mod fleet;
mod hops;
mod intercepting;
mod ledger;
mod lifecycle;
mod limits;
mod links;
mod memory_limit;
mod monitoring;
mod names;
mod origins;
mod packaging;
#[cfg(feature = "lab")]
mod papers;
mod peers;
#[cfg(feature = "lab")]
mod planning;
mod prefetching;
mod presets;
mod public_api;
mod purging;
mod relaying;
mod teams;
