//! The simulator and the planner.
