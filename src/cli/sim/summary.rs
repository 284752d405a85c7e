//! The result of a simulation, as a table, JSON, CSV or a chart.

use std::fmt::Write;
use std::path::PathBuf;

use anyhow::Context;
use serde_json::{Value, json};

use crate::cli::output::{self, Table};
use crate::policy::MissPrice;
use crate::sim::plot::{self, Axis, DataPoint, Series};
use crate::sim::sim_policy::SimPolicy;
use crate::sim::stats::{Estimate, SimStats};

pub struct SimSummary {
    title: String,
    /// The settings that reproduce this result.
    scenario: Value,
    rows: Vec<SummaryRow>,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Output")]
pub struct SimOutputArgs {
    /// Print JSON instead of a table
    #[arg(long)]
    json: bool,
    /// Print CSV instead of a table
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also write a chart of the result to this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

struct SummaryRow {
    policy: SimPolicy,
    cost_fraction: Estimate,
    hit_ratio: Estimate,
    byte_hit_ratio: f64,
    /// For each link, the fraction of all requested bytes that it carried.
    link_load: Vec<f64>,
}

impl SimSummary {
    pub fn new(title: String, scenario: Value) -> Self {
        Self {
            title,
            scenario,
            rows: Vec::new(),
        }
    }

    /// Adds a policy's runs, billed at `prices`.
    pub fn add(&mut self, policy: SimPolicy, runs: &[SimStats], prices: &[MissPrice]) {
        let load = |link: usize| {
            let asked = |run: &SimStats| run.requested.iter().map(|load| load.bytes).sum::<f64>();
            Estimate::of(
                runs.iter()
                    .map(|run| run.missed[link].bytes / asked(run).max(1.0)),
            )
            .mean
        };
        // A run that requested only free objects has no cost fraction.
        let costs = runs.iter().map(|run| run.cost_fraction(prices));
        self.rows.push(SummaryRow {
            policy,
            cost_fraction: Estimate::of(costs.filter(|cost| cost.is_finite())),
            hit_ratio: Estimate::of(runs.iter().map(SimStats::hit_ratio)),
            byte_hit_ratio: Estimate::of(runs.iter().map(SimStats::byte_hit_ratio)).mean,
            link_load: (0..prices.len()).map(load).collect(),
        });
    }

    pub fn print(&self, format: &SimOutputArgs) -> anyhow::Result<()> {
        // Print first, so that the result is not lost if the chart cannot be written.
        output::print(match format {
            SimOutputArgs { json: true, .. } => self.json(),
            SimOutputArgs { csv: true, .. } => self.csv(),
            _ => self.table(),
        })?;
        let Some(path) = &format.svg else {
            return Ok(());
        };
        std::fs::write(path, self.svg()).with_context(|| format!("cannot write {}", path.display()))
    }

    fn table(&self) -> String {
        let cell = |Estimate { mean, margin }| match mean.is_finite() {
            true if margin > 0.0 => format!("{mean:.3} ± {margin:.3}"),
            true => format!("{mean:.3}"),
            false => "no bill".to_owned(),
        };
        let mut table = Table::new(["policy", "cost fraction", "hit ratio", "load by link"]);
        for row in &self.rows {
            let loads: Vec<_> = row
                .link_load
                .iter()
                .map(|load| format!("{load:.3}"))
                .collect();
            table.row([
                row.policy.to_string(),
                cell(row.cost_fraction),
                cell(row.hit_ratio),
                loads.join(" "),
            ]);
        }
        format!(
            "{}\n\n{}\n\n{LEGEND}",
            self.title,
            table.to_string().trim_end()
        )
    }

    fn json(&self) -> String {
        let policies = self.rows.iter().map(|row| {
            let figures = json!({
                "cost_fraction": row.cost_fraction.mean,
                "cost_fraction_margin": row.cost_fraction.margin,
                "hit_ratio": row.hit_ratio.mean,
                "hit_ratio_margin": row.hit_ratio.margin,
                "byte_hit_ratio": row.byte_hit_ratio,
                "link_load": row.link_load,
            });
            (row.policy.name(), figures)
        });
        let policies = Value::from_iter(policies);
        format!(
            "{:#}\n",
            json!({ "scenario": self.scenario, "policies": policies })
        )
    }

    fn csv(&self) -> String {
        let mut text = String::from(
            "policy,cost_fraction,cost_fraction_margin,hit_ratio,hit_ratio_margin,byte_hit_ratio\n",
        );
        for row in &self.rows {
            let (cost, hits) = (row.cost_fraction, row.hit_ratio);
            let figures = [
                cost.mean,
                cost.margin,
                hits.mean,
                hits.margin,
                row.byte_hit_ratio,
            ]
            .map(|figure| {
                if figure.is_finite() {
                    format!("{figure:.6}")
                } else {
                    String::new()
                }
            });
            let _ = writeln!(text, "{},{}", row.policy, figures.join(","));
        }
        text
    }

    fn svg(&self) -> String {
        let series = |name: &str, figure: fn(&SummaryRow) -> Estimate| {
            let point = |row| {
                let Estimate { mean: y, margin } = figure(row);
                y.is_finite().then(|| DataPoint {
                    x: row.policy.to_string(),
                    y,
                    margin,
                })
            };
            Series {
                name: name.to_owned(),
                points: self.rows.iter().filter_map(point).collect(),
            }
        };
        let both = [
            series("cost fraction", |row| row.cost_fraction),
            series("hit ratio", |row| row.hit_ratio),
        ];
        let heading = self.title.lines().next().unwrap_or_default();
        plot::bars(heading, &Axis::linear("fraction"), &both)
    }
}

const LEGEND: &str = "The cost fraction is the bill divided by the bill with no cache.
A link's load is the fraction of all requested bytes that it carried.";
