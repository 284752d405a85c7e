//! One handler for each kind of request that is not a plain request to the cache.

pub mod allow;
pub mod client_setup;
pub mod git;
pub mod local;
pub mod mirror;
pub mod neighbour;
pub mod peer;
mod sharing;
pub mod tunnel;
pub mod usage;
