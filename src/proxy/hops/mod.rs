//! Requests between farthings: [`answer`] takes them, and [`fetch`] makes them.
//!
//! Invariant: a hop to a cluster's owner goes to no other node of that cluster. One from a sibling
//! or a peer is answered from a cache or refused, and never causes a fetch.

pub mod answer;
pub mod fetch;
pub mod pass;
pub mod peer;
mod receipt;
mod stripes;
mod supply;
