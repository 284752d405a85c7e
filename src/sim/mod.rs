//! The cache simulator behind `farthing sim`.

pub mod cache;
pub mod memory;
pub mod object;
pub mod papers;
pub mod placement;
pub mod plot;
mod priority_cache;
pub mod sim_policy;
pub mod stats;
pub mod trace;
pub mod zipf;
