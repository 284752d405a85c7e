//! `farthing prefetch`.

mod follow;
mod image;
mod lock_file;
mod locked_crate;
mod platform;
mod task;

use std::collections::{HashSet, VecDeque};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail};
use http::Method;
use jiff::Timestamp;

use self::lock_file::LockFormat;
use self::platform::Platform;
use self::task::{IndexLookup, PrefetchTask};
use super::admin::AdminArgs;
use super::env::parse_proxy_url;
use super::output::{self, Table};
use crate::admin::prefetch::{PrefetchOutcome, PrefetchReport};
use crate::billing::Money;
use crate::client_setup::MirrorSummary;
use crate::config::read_text;
use crate::config::units::parse_size;
use crate::http_cache::RequestUrl;

/// Fill a running proxy's cache from a list of URLs, a lock file or an image, in the cheapest hours
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing prefetch charts.txt --limit 2.50
  farthing prefetch package-lock.json --max-bytes 2GB
  farthing prefetch --image registry.example/team/app:1.2 --platform linux/arm64 --limit 1")]
pub struct PrefetchArgs {
    /// A file with one URL per line, highest priority first, or a package-lock.json, uv.lock,
    /// Cargo.lock or go.sum; `-` is standard input
    #[arg(required_unless_present = "image")]
    list: Option<PathBuf>,
    /// A container image; may be repeated
    #[arg(long, value_name = "NAME")]
    image: Vec<String>,
    /// The platform of the images, wheels and npm packages to fetch
    #[arg(long, default_value = "linux/amd64")]
    platform: Platform,
    /// The most to spend, in the config's currency
    #[arg(long, value_name = "MONEY", value_parser = parse_limit, required_unless_present = "max_bytes")]
    limit: Option<Money>,
    /// The most to download. A link's allowance costs nothing, so only this spares it
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    max_bytes: Option<u64>,
    /// Where clients reach the mirrors [default: the proxy port, on 127.0.0.1]
    #[arg(long, value_name = "URL", env = "FARTHING_PROXY", value_parser = parse_proxy_url)]
    proxy: Option<RequestUrl>,
    /// Do not wait for cheaper hours
    #[arg(long)]
    now: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    admin: AdminArgs,
}

/// What has been fetched so far.
#[derive(Default)]
struct PrefetchProgress {
    reports: Vec<PrefetchReport>,
    spent: Money,
    bytes: u64,
    /// Layers and indexes that several packages or images share are fetched once.
    seen: HashSet<String>,
}

impl PrefetchArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let (mut waiting, mut progress) = (self.tasks()?, PrefetchProgress::default());
        while !waiting.is_empty() {
            let (mut queue, mut wake_times) =
                (VecDeque::from(std::mem::take(&mut waiting)), Vec::new());
            while let Some(task) = queue.pop_front() {
                let report = self.prefetch(&task, &progress)?;
                if let Some(until) = report.until {
                    wake_times.push(until);
                    waiting.push(task);
                } else {
                    let next = progress.record(task, report);
                    next.into_iter()
                        .rev()
                        .for_each(|task| queue.push_front(task));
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
        let PrefetchProgress { reports, spent, .. } = progress;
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

    /// One invalid line or name fails them all, before anything is fetched.
    fn tasks(&self) -> anyhow::Result<Vec<PrefetchTask>> {
        let mut tasks = Vec::new();
        if let Some(path) = &self.list {
            let source = if path == "-" {
                Path::new("/dev/stdin")
            } else {
                path
            };
            let name = path.display();
            let text = read_text(source).with_context(|| format!("cannot read {name}"))?;
            tasks = match LockFormat::of(&text) {
                Some(format) => (format.tasks(&text, &self.platform, &self.mirrors()?))
                    .with_context(|| format!("cannot prefetch {name}"))?,
                None => url_list(path, &text)?,
            };
        }
        for name in &self.image {
            tasks.push(image::task(name, &self.platform, &self.mirrors()?)?);
        }
        Ok(tasks)
    }

    fn mirrors(&self) -> anyhow::Result<Vec<MirrorSummary>> {
        let query = Vec::from_iter(self.proxy.iter().map(|url| ("proxy", url.as_str())));
        self.admin.call(Method::GET, "/api/mirrors", &query)
    }

    fn prefetch(
        &self,
        task: &PrefetchTask,
        so_far: &PrefetchProgress,
    ) -> anyhow::Result<PrefetchReport> {
        let limit = self
            .limit
            .map(|limit| (limit - so_far.spent).max(Money::ZERO));
        let max_bytes = self.max_bytes.map(|max| max.saturating_sub(so_far.bytes));
        let accept = task.index.as_ref().and_then(IndexLookup::accept);
        let parameters = [
            ("url", Some(task.url.to_string())),
            ("limit", limit.map(|it| it.to_string())),
            ("max_bytes", max_bytes.map(|it| it.to_string())),
            ("now", Some(self.now.to_string())),
            ("body", task.index.is_some().then(|| "true".to_owned())),
            ("accept", accept.map(str::to_owned)),
        ];
        let query =
            (parameters.iter()).filter_map(|(name, value)| Some((*name, value.as_deref()?)));
        (self.admin).call(Method::POST, "/api/prefetch", &Vec::from_iter(query))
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
        let limit = self.limit.map_or(String::new(), |it| format!(" of {it}"));
        output::print(format_args!("{table}\nspent {:.6}{limit}", spent.to_f64()))
    }
}

impl PrefetchProgress {
    /// Returns the tasks that follow from this one.
    fn record(&mut self, task: PrefetchTask, mut report: PrefetchReport) -> Vec<PrefetchTask> {
        self.spent += Money::from_f64(report.cost);
        self.bytes += report.bytes;
        let mut next = match (
            report.body.take().map(|body| task.follow(&body)),
            task.fallback,
        ) {
            (Some(Ok(next)), _) => next,
            (Some(Err(error)), _) => {
                (report.result, report.reason) =
                    (PrefetchOutcome::Failed, Some(format!("{error:#}")));
                Vec::new()
            }
            (None, Some(fallback)) if report.result == PrefetchOutcome::Failed => {
                return vec![*fallback];
            }
            (None, _) => Vec::new(),
        };
        output::note(format_args!("{}: {}", report.url, describe(&report)));
        self.reports.push(report);
        next.retain(|task| self.seen.insert(task.url.to_string()));
        next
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

/// Skips blank lines and `#` comments.
fn url_list(path: &Path, text: &str) -> anyhow::Result<Vec<PrefetchTask>> {
    let lines = (1..).zip(text.lines().map(str::trim));
    let urls = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let parse = |(index, (number, line)): (usize, (u32, &str))| {
        let name = path.display();
        let task = PrefetchTask::new(line, None).with_context(|| format!("{name}, line {number}"));
        match index {
            0 => task.context(
                "expected a list of URLs, a package-lock.json, a uv.lock, a Cargo.lock or a go.sum",
            ),
            _ => task,
        }
    };
    urls.enumerate().map(parse).collect()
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
