//! The experiments, one to a file.

mod edge;
mod edge_sweeps;
mod kappa;
mod model;
mod networks;
mod policies;
mod price_tags;
mod provisioning;
mod sharing;
mod sweeps;
#[cfg(test)]
mod tests;

use super::findings::Findings;
use super::runner::ExperimentRunner;

pub struct Experiment {
    /// The experiment's name on the command line.
    pub name: &'static str,
    pub paper: &'static str,
    pub about: &'static str,
    /// What the paper leaves unstated, and what is assumed here.
    pub assumptions: &'static [&'static str],
    pub run: fn(&ExperimentRunner) -> Findings,
}

pub const EXPERIMENTS: [&Experiment; 10] = [
    &policies::EXPERIMENT,
    &sweeps::EXPERIMENT,
    &kappa::EXPERIMENT,
    &model::EXPERIMENT,
    &price_tags::EXPERIMENT,
    &networks::EXPERIMENT,
    &provisioning::EXPERIMENT,
    &edge::EXPERIMENT,
    &edge_sweeps::EXPERIMENT,
    &sharing::EXPERIMENT,
];
