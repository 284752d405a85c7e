//! Other farthings: a cluster, a hierarchy, and sharing between networks.
//!
//! Invariant: what another farthing says is believed only if [`hop`] has authenticated it.

pub mod hop;
