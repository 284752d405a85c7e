//! The simulator's speed, in requests per CPU second, with LRU as the baseline.

use std::process::Command;

use anyhow::{Context, ensure};
use farthing::cli::output::{Table, print, print_json};
use serde::Serialize;

use crate::Options;

/// Measures how fast each policy runs the papers' scenario.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  cargo bench -- sim --policy coa,greedy-dual")]
pub struct SimArgs {
    /// The policies to compare with `lru`
    #[arg(long, value_delimiter = ',', default_value = "coa,coa-learned")]
    policy: Vec<String>,
}

#[derive(Serialize)]
struct PolicySpeed<'a> {
    policy: &'a str,
    requests_per_cpu_second: f64,
}

impl SimArgs {
    pub fn run(&self, options: &Options) -> anyhow::Result<()> {
        let policies = std::iter::once("lru").chain(self.policy.iter().map(String::as_str));
        let results: Vec<_> = policies
            .map(|policy| measure(policy, options))
            .collect::<Result<_, _>>()?;
        if options.json {
            return print_json(&results);
        }
        let mut table = Table::new(["policy", "million requests a second", "ratio"]);
        for figure in &results {
            let speed = figure.requests_per_cpu_second;
            let ratio = speed / results[0].requests_per_cpu_second;
            table.row([
                figure.policy.into(),
                format!("{:.1}", speed / 1e6),
                format!("{ratio:.2}×"),
            ]);
        }
        print(table)
    }
}

/// The time includes generating the requests.
fn measure<'a>(policy: &'a str, options: &Options) -> anyhow::Result<PolicySpeed<'a>> {
    let before = children_cpu_seconds()?;
    let output = Command::new(&options.farthing)
        .args([
            "sim",
            "zipf",
            "--runs",
            "1",
            "--warm-up",
            "0",
            "--policy",
            policy,
        ])
        .args(["--measured", &REQUESTS.to_string()])
        .output()?;
    let stderr = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "`sim zipf` failed: {stderr}");
    let requests_per_cpu_second = f64::from(REQUESTS) / (children_cpu_seconds()? - before);
    Ok(PolicySpeed {
        policy,
        requests_per_cpu_second,
    })
}

/// The CPU time of child processes that have exited: `cutime` and `cstime` in proc(5).
fn children_cpu_seconds() -> anyhow::Result<f64> {
    let stat = std::fs::read_to_string("/proc/self/stat")?;
    let (_, fields) = stat
        .rsplit_once(") ")
        .context("/proc/self/stat has no name")?;
    let ticks = fields.split(' ').skip(13).take(2).map(str::parse::<f64>);
    Ok(ticks.sum::<Result<f64, _>>()? / 100.0)
}

const REQUESTS: u32 = 20_000_000;
