//! `farthing plan`: what the traffic in an access log would cost.

mod notes;
mod page;
mod report;

use std::fs::{self, File};
use std::io::{self, IsTerminal, Read};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use indicatif::{HumanCount, ProgressBar, ProgressFinish};
use serde::Serialize;

use self::report::PlanReport;
use super::output::{note, print, print_json};
use super::progress;
use crate::config::units::{Size, parse_number};
use crate::config::{HostPattern, Hosts, ProxyConfig};
use crate::plan::logs::{self, LogReadStats};
use crate::plan::{self, LogWorkload, WorkloadBuilder};
use crate::sim::trace::read::open;

/// Work out what the traffic in access logs would cost, by policy and cache size
#[derive(clap::Args)]
#[command(after_help = "\
A log is in Squid's, Common, combined (nginx, Apache), LanCache's or farthing's format, or is a \
CSV trace; plain or gzipped. Files may come in any order.

Examples:
  farthing plan /var/log/squid/access.log* --config farthing.toml
  farthing plan access.log --config farthing.toml --host www.example --html plan.html")]
pub struct PlanArgs {
    /// The logs, or - for standard input
    #[arg(value_name = "LOG", required = true)]
    logs: Vec<PathBuf>,
    /// The links, routes and policy [default: one link at 1 per GB]
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The cache sizes to try [default: a range that fits the log]
    #[arg(long, value_name = "SIZES", value_delimiter = ',')]
    cache: Vec<Size>,
    /// What a GB of cache costs for a month, in the config's currency
    #[arg(long, value_name = "PRICE", default_value_t = 0.02, value_parser = parse_price)]
    disk_price: f64,
    /// The host to assume for requests that are logged without one
    #[arg(long, value_parser = parse_host)]
    host: Option<String>,
    /// Write an HTML report with plots to FILE, or to standard output
    #[arg(long, value_name = "FILE", num_args = 0..=1, default_missing_value = "-")]
    html: Option<PathBuf>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// One of the files read.
#[derive(Serialize)]
struct LogFileSummary {
    file: String,
    #[serde(flatten)]
    reading: LogReadStats,
}

#[derive(Serialize)]
struct PlanJson<'a> {
    logs: &'a [LogFileSummary],
    #[serde(flatten)]
    plan: &'a plan::CapacityPlan,
    notes: &'a [String],
}

impl PlanArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.config.as_deref().map(ProxyConfig::load).transpose()?;
        let config = config.unwrap_or_default();
        let page_file = self.html.as_deref().filter(|&path| path != STDIO);
        page_file.map(check_replaceable).transpose()?;

        let (logs, workload) = self.read(&config)?;
        let sizes = match &self.cache[..] {
            [] => plan::default_sizes(&config, &workload),
            given => given.iter().map(|size| size.0).collect(),
        };
        let bar = progress::bar(workload.total.requests * plan::replay_count(sizes.len()));
        let plan = plan::plan(&config, &workload, sizes, self.disk_price, &|n| bar.inc(n))?;
        drop(bar);

        let report = PlanReport::new(&plan, &logs, &config);
        if let Some(path) = page_file {
            fs::write(path, page::page(&report, &plan))
                .with_context(|| format!("cannot write {}", path.display()))?;
            note(format_args!("wrote {}", path.display()));
        }
        if self.json {
            print_json(&PlanJson {
                logs: &logs,
                plan: &plan,
                notes: &report.notes,
            })
        } else if self.html.is_some() && page_file.is_none() {
            print(page::page(&report, &plan))
        } else {
            print(report)
        }
    }

    fn read(&self, config: &ProxyConfig) -> anyhow::Result<(Vec<LogFileSummary>, LogWorkload)> {
        let mut builder = WorkloadBuilder::new(config, self.host.as_deref());
        let spinner = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
        let (mut logs, mut requests) = (Vec::new(), 0_u64);
        for (index, path) in self.logs.iter().enumerate() {
            let file = path.display().to_string();
            ensure!(
                !self.logs[..index].contains(path),
                "{file} is named twice, so it would count twice"
            );
            ensure!(
                path != STDIO || !io::stdin().is_terminal(),
                "pipe a log into `-`, or name a file"
            );
            let context = || format!("cannot read {file}");
            let reading = logs::read(open(path).with_context(context)?, |entry| {
                requests += 1;
                if requests.is_multiple_of(100_000) {
                    spinner.set_message(format!("{} requests read", HumanCount(requests)));
                }
                builder.add(entry)
            });
            let reading = reading.with_context(context)?;
            logs.push(LogFileSummary { file, reading });
        }
        Ok((logs, builder.finish()?))
    }
}

/// `--html access.log` is an easy mistake, and must not overwrite the log.
fn check_replaceable(path: &Path) -> anyhow::Result<()> {
    let mut start = Vec::new();
    if path.is_file() {
        File::open(path)
            .and_then(|file| file.take(1).read_to_end(&mut start))
            .with_context(|| format!("cannot read {}", path.display()))?;
    }
    if !matches!(start[..], [] | [b'<']) {
        bail!(
            "{} exists and is not an HTML page; give --html another name",
            path.display()
        );
    }
    Ok(())
}

fn parse_price(text: &str) -> Result<f64, String> {
    match parse_number(text).map_err(|error| error.to_string())? {
        price @ 0.0..=1e12 => Ok(price),
        _ => Err("use a price from 0 to 10^12".to_owned()),
    }
}

fn parse_host(text: &str) -> Result<String, String> {
    let pattern = text.parse::<HostPattern>().map_err(|e| e.to_string())?;
    match pattern.hosts {
        Hosts::Exact(_) => Ok(pattern.to_string()),
        _ => Err("name one host, without a `*`".to_owned()),
    }
}

const STDIO: &str = "-";
