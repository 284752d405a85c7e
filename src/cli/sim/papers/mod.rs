//! `farthing sim papers`.

mod data;
#[cfg(test)]
mod tests;
mod text;

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Context;
use clap::builder::{PossibleValue, PossibleValuesParser, RangedU64ValueParser};
use serde_json::json;

use crate::cli::output;
use crate::cli::progress;
use crate::sim::papers::findings::Findings;
use crate::sim::papers::{EXPERIMENTS, Experiment, ExperimentRunner, Topologies};
use crate::sim::zipf::ZipfScenario;

/// Repeat the papers' experiments, and print their figures beside ours
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing sim papers policies model
  farthing sim papers --topologies maps --svg plots")]
pub struct PapersArgs {
    /// The experiments to run [default: all, which takes some minutes]
    #[arg(value_name = "EXPERIMENT", value_delimiter = ',', value_parser = experiment_names())]
    experiments: Vec<String>,
    /// A folder of real network topologies: NAME.txt files with one edge `a b` per line
    #[arg(long, value_name = "DIR")]
    topologies: Option<PathBuf>,
    /// Also run the largest scales, and repeat as often as the papers do; takes many hours
    #[arg(long)]
    full: bool,
    /// How many times to run each setting [default: by experiment]
    #[arg(long, value_parser = RangedU64ValueParser::<usize>::new().range(1..=10_000))]
    runs: Option<usize>,
    /// The random seed. The same seed gives the same result
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON instead of tables
    #[arg(long, help_heading = "Output")]
    json: bool,
    /// Print CSV instead of tables
    #[arg(long, conflicts_with = "json", help_heading = "Output")]
    csv: bool,
    /// Also write each figure to this folder, which is created if missing
    #[arg(long, value_name = "DIR", help_heading = "Output")]
    svg: Option<PathBuf>,
}

/// An experiment that has been run.
type ExperimentReport = (&'static Experiment, Findings);

impl PapersArgs {
    pub fn run(self) -> anyhow::Result<()> {
        // Check all inputs before starting experiments that take minutes.
        let topologies = self
            .topologies
            .as_deref()
            .map(Topologies::read)
            .transpose()?;
        if let Some(folder) = &self.svg {
            fs::create_dir_all(folder)
                .with_context(|| format!("cannot make the folder {}", folder.display()))?;
        }
        let mut campaign = ExperimentRunner {
            seed: self.seed,
            full: self.full,
            runs: self.runs,
            scenario: ZipfScenario::default(),
            topologies: topologies.unwrap_or_default(),
            progress: indicatif::ProgressBar::hidden(),
        };
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(campaign.threads()?)
            .build()?;

        let chosen = self.chosen();
        let mut reports = Vec::new();
        for (number, &experiment) in (1..).zip(&chosen) {
            output::note(format_args!(
                "Running {} ({number} of {})",
                experiment.name,
                chosen.len()
            ));
            campaign.progress = progress::bar(0);
            reports.push((experiment, pool.install(|| (experiment.run)(&campaign))));
            campaign.progress.finish_and_clear();
        }

        // Print first, so that the result is not lost if a plot cannot be written.
        output::print(match self {
            Self { json: true, .. } => format!(
                "{:#}",
                json!({ "seed": self.seed, "full": self.full, "experiments": data::json(&reports) })
            ),
            Self { csv: true, .. } => data::csv(&reports)?,
            _ => text::tables(&reports),
        })?;
        self.svg.map_or(Ok(()), |folder| draw(&reports, &folder))
    }

    /// The experiments named on the command line, without duplicates, or all of them by default.
    fn chosen(&self) -> Vec<&'static Experiment> {
        let named =
            |experiment: &&Experiment| self.experiments.iter().any(|name| name == experiment.name);
        EXPERIMENTS
            .into_iter()
            .filter(|experiment| self.experiments.is_empty() || named(experiment))
            .collect()
    }
}

fn draw(reports: &[ExperimentReport], folder: &Path) -> anyhow::Result<()> {
    for figure in reports.iter().flat_map(|(_, findings)| &findings.figures) {
        let path = folder.join(figure.name).with_extension("svg");
        fs::write(&path, figure.svg())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

fn experiment_names() -> PossibleValuesParser {
    PossibleValuesParser::new(
        EXPERIMENTS.map(|experiment| PossibleValue::new(experiment.name).help(experiment.about)),
    )
}
