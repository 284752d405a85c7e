//! The simulator and the planner.

pub mod cache;
pub mod logs;
pub mod memory;
pub mod object;
pub mod papers;
pub mod placement;
pub mod plan;
pub mod plot;
mod priority_cache;
pub mod sim_policy;
pub mod stats;
pub mod trace;
pub mod zipf;
