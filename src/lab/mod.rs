//! The simulator and the planner.

pub mod cache;
pub mod contender;
mod keyed;
pub mod logs;
pub mod memory;
pub mod object;
pub mod outcome;
pub mod papers;
pub mod placement;
pub mod plan;
pub mod plot;
pub mod trace;
pub mod zipf;
