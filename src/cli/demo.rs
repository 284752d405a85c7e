//! `farthing demo`: two proxies, the same traffic, and both bills.

use std::time::{Duration, Instant};

use clap::value_parser;
use serde::Serialize;

use super::output::{Table, note, print, print_json};
use super::progress;
use crate::config::units::Size;
use crate::demo::comparison::{DemoComparison, DemoResult, compare};
use crate::demo::showcase::Showcase;
use crate::demo::upgrade::{DemoUpgrade, upgrade};

/// Demonstrate the saving, using priced origins started on loopback
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing demo
  farthing demo --stay
  farthing demo --requests 200000 --json")]
pub struct DemoArgs {
    /// How many requests each proxy gets [default: 50000, or as many as 45 seconds allow]
    #[arg(long, value_name = "COUNT", value_parser = value_parser!(u64).range(1..))]
    requests: Option<u64>,
    /// Then keep a proxy running under light traffic, and print the address of its dashboard
    #[arg(long)]
    stay: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct DemoReport {
    #[serde(flatten)]
    comparison: DemoComparison,
    delta: DemoUpgrade,
}

impl DemoArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let runtime = tokio::runtime::Runtime::new()?;
        match self.stay {
            true => runtime.block_on(self.compare_and_stay()),
            false => runtime.block_on(self.compare()),
        }
    }

    async fn compare(&self) -> anyhow::Result<()> {
        let (requests, deadline) = match self.requests {
            Some(requests) => (requests, None),
            None => (50_000, Some(Instant::now() + Duration::from_secs(45))),
        };
        let bar = progress::bar(requests);
        let comparison = compare(requests, deadline, || bar.inc(1)).await;
        bar.finish_and_clear();
        let (comparison, delta) = (comparison?, upgrade().await?);
        match self.json {
            true => print_json(&DemoReport { comparison, delta }),
            false => print(report(&comparison) + &delta_report(&delta)),
        }
    }

    /// The showcase starts first, so that its dashboard has data by the time its address is
    /// printed.
    async fn compare_and_stay(&self) -> anyhow::Result<()> {
        let showcase = Showcase::start().await?;
        let announced = async {
            self.compare().await?;
            note(format_args!(
                "\nA third proxy simulates a remote site until Ctrl-C. Its dashboard: http://{}/",
                showcase.admin_address()
            ));
            Ok(())
        };
        tokio::try_join!(announced, showcase.run()).map(drop)
    }
}

fn report(comparison: &DemoComparison) -> String {
    let DemoComparison {
        requests, objects, ..
    } = comparison;
    let object_size = Size(comparison.object_bytes);
    let cache_size = Size(comparison.cache_bytes);
    let [free, cheap, expensive] = comparison.prices_per_gb;
    let percent = comparison.saving.abs() * 100.0;
    let direction = if comparison.saving < 0.0 {
        "higher"
    } else {
        "lower"
    };
    format!(
        "Two proxies, each with {cache_size} of cache, got the same {requests} requests for \
         {objects} objects of {object_size}.\n\
         A GB costs {free} from the free origin, {cheap} from the cheap one and {expensive} from the \
         expensive one. The origins counted:\n\n\
         {}\n\
         Knowing the prices made the bill {percent:.0}% {direction}. \
         With no cache it would be {:.5}.",
        table(comparison),
        comparison.bill_without_cache,
    )
}

fn delta_report(upgrade: &DemoUpgrade) -> String {
    format!(
        "\n\nWith a second proxy at the far end of the link, a new version of a {} package crossed \
         as a delta of {}: {:.1}% of its size.",
        Size(upgrade.package_bytes).rounded(),
        Size(upgrade.link_bytes).rounded(),
        100.0 * upgrade.link_bytes as f64 / upgrade.package_bytes as f64,
    )
}

fn table(comparison: &DemoComparison) -> Table {
    let mut table = Table::new(["proxy", "hit ratio", "free", "cheap", "expensive", "bill"]);
    let mut row = |name: &str, outcome: &DemoResult| {
        let mut cells = vec![name.into(), format!("{:.0}%", outcome.hit_ratio * 100.0)];
        cells.extend(
            outcome
                .fetched_bytes
                .iter()
                .map(|&bytes| Size(bytes).rounded()),
        );
        cells.push(format!("{:.5}", outcome.bill));
        table.row(cells);
    };
    row("price-blind (lru)", &comparison.policies.lru);
    row(
        "price-aware (coa-learned)",
        &comparison.policies.coa_learned,
    );
    table
}
