//! Repeats the experiments of the papers behind farthing, with the proxy's own policies.
//!
//! Invariant: a paper's figure is only ever printed. Nothing is computed from it, and what a
//! paper leaves unstated is chosen in the open, in each experiment's `unstated`.

mod access_trees;
mod campaign;
mod che;
mod experiments;
pub mod figure;
pub mod findings;
mod graph;
mod isps;
mod network;
mod statistics;
mod topologies;

pub use campaign::Campaign;
pub use experiments::{EXPERIMENTS, Experiment};
pub use topologies::Topologies;
