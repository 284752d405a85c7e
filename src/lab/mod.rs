//! The simulator and the planner.

pub mod placement;
pub mod plot;
