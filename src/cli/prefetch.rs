//! `farthing prefetch`.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use http::Method;
use jiff::Timestamp;

use super::admin::AdminArgs;
use super::output::{self, Table};
use crate::admin::prefetch::{PrefetchOutcome, PrefetchReport};
use crate::billing::Money;
use crate::config::read_text;
use crate::http_cache::RequestUrl;

/// Fill a running proxy's cache from a list of URLs, in the cheapest hours
#[derive(clap::Args)]
#[command(after_help = "Example:\n  farthing prefetch charts.txt --limit 2.50")]
pub struct PrefetchArgs {
    /// A file with one URL per line, highest priority first; `-` is standard input
    list: PathBuf,
    /// The most to spend, in the config's currency
    #[arg(long, value_name = "MONEY", value_parser = parse_limit)]
    limit: Money,
    /// Do not wait for cheaper hours
    #[arg(long)]
    now: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

impl PrefetchArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let mut waiting = read_list(&self.list)?;
        let (mut reports, mut spent) = (Vec::new(), Money::ZERO);
        while !waiting.is_empty() {
            let mut wake_times = Vec::new();
            for target in std::mem::take(&mut waiting) {
                let report = self.prefetch(&target, (self.limit - spent).max(Money::ZERO))?;
                spent += Money::from_f64(report.cost);
                if let Some(until) = report.until {
                    wake_times.push(until);
                    waiting.push(target);
                } else {
                    output::note(format_args!("{}: {}", report.url, describe(&report)));
                    reports.push(report);
                }
            }
            if let Some(&until) = wake_times.iter().min() {
                let count = waiting.len();
                output::note(format_args!(
                    "{count} waiting for cheaper hours, at {until}; --now does not wait"
                ));
                sleep_until(until);
            }
        }
        self.print(&reports, spent)?;
        let is_missing = |report: &&PrefetchReport| {
            !matches!(
                report.result,
                PrefetchOutcome::Stored | PrefetchOutcome::AlreadyStored
            )
        };
        match reports.iter().filter(is_missing).count() {
            0 => Ok(()),
            missing => bail!("{missing} of {} URLs are not stored", reports.len()),
        }
    }

    fn prefetch(&self, target: &RequestUrl, limit: Money) -> anyhow::Result<PrefetchReport> {
        let (limit, now) = (limit.to_string(), self.now.to_string());
        let query = [("url", target.as_str()), ("limit", &limit), ("now", &now)];
        self.admin.call(Method::POST, "/api/prefetch", &query)
    }

    fn print(&self, reports: &[PrefetchReport], spent: Money) -> anyhow::Result<()> {
        if self.json {
            return output::print_json(
                &serde_json::json!({ "spent": spent.to_f64(), "urls": reports }),
            );
        }
        let mut table = Table::new(["url", "bytes", "cost", "result"]);
        for report in reports {
            let cost = format!("{:.6}", report.cost);
            table.row([
                report.url.clone(),
                report.bytes.to_string(),
                cost,
                describe(report),
            ]);
        }
        output::print(format_args!(
            "{table}\nspent {:.6} of {}",
            spent.to_f64(),
            self.limit
        ))
    }
}

fn describe(report: &PrefetchReport) -> String {
    let result = match report.result {
        PrefetchOutcome::Stored => "stored",
        PrefetchOutcome::AlreadyStored => "already stored",
        PrefetchOutcome::Later => "waiting",
        PrefetchOutcome::OverLimit => "over the limit",
        PrefetchOutcome::NotStored => "not stored",
        PrefetchOutcome::Failed => "failed",
    };
    match &report.reason {
        Some(reason) => format!("{result} ({reason})"),
        None => result.to_owned(),
    }
}

/// Skips blank lines and `#` comments. One invalid line fails the list before anything is fetched.
fn read_list(path: &Path) -> anyhow::Result<Vec<RequestUrl>> {
    let source = if path == "-" {
        Path::new("/dev/stdin")
    } else {
        path
    };
    let text = read_text(source).with_context(|| format!("cannot read {}", path.display()))?;
    let lines = (1..).zip(text.lines().map(str::trim));
    let urls = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let parse = |(number, line): (u32, &str)| {
        line.parse()
            .with_context(|| format!("{}, line {number}", path.display()))
    };
    urls.map(parse).collect()
}

/// Sleeps in short steps and checks the wall clock, since the machine may be suspended.
fn sleep_until(until: Timestamp) {
    loop {
        let left = Duration::try_from(Timestamp::now().duration_until(until)).unwrap_or_default();
        // Never less than a second, in case the proxy's clock is behind this one.
        std::thread::sleep(left.clamp(Duration::from_secs(1), Duration::from_secs(60)));
        if Timestamp::now() >= until {
            return;
        }
    }
}

fn parse_limit(text: &str) -> Result<Money, &'static str> {
    let amount = text.parse().ok().filter(|amount| *amount >= Money::ZERO);
    amount.ok_or("expected an amount with no currency sign, such as 2.50")
}
