//! Repeats the experiments of the papers behind farthing, with the proxy's own policies.
//!
//! Invariant: a paper's reported numbers are only printed, never used as inputs. Where a paper
//! leaves something unstated, the choice made here is listed in the experiment's `assumptions`.

mod access_trees;
mod che;
mod experiments;
pub mod figure;
pub mod findings;
mod graph;
mod isps;
mod network;
mod runner;
mod statistics;
mod topologies;

pub use experiments::{EXPERIMENTS, Experiment};
pub use runner::ExperimentRunner;
pub use topologies::Topologies;
