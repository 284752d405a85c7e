//! `cargo bench -- fleet`: what each real client downloads through one farthing, cold and warm.
//!
//! It counts bytes and not time, so a debug build gives the same figures.

use anyhow::ensure;
use farthing::cli::output::{Table, print, print_json};
use serde_json::json;

use crate::Options;
use crate::fleet_scenario::{self as scenario, JOBS, Packages};

/// Run real package clients through one farthing: cold, warm, and with the upstreams stopped
#[derive(clap::Args)]
pub struct FleetArgs {
    /// The clients to run [default: all]
    #[arg(long, value_delimiter = ',', value_parser = JOBS.map(|job| job.client))]
    clients: Vec<String>,
    /// How many packages each client downloads
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u16).range(1..))]
    packages: u16,
    /// The size of each package
    #[arg(long, default_value = "1MB", value_parser = farthing::parse_size)]
    size: u64,
}

impl FleetArgs {
    pub async fn run(self, options: &Options) -> anyhow::Result<()> {
        let is_own_build = options.farthing == std::path::Path::new(env!("CARGO_BIN_EXE_farthing"));
        ensure!(is_own_build, "`fleet` runs only the binary just built");
        let is_chosen =
            |client| self.clients.is_empty() || self.clients.iter().any(|it| it == client);
        let jobs: Vec<_> = JOBS.iter().filter(|job| is_chosen(job.client)).collect();
        let packages = Packages {
            count: self.packages.into(),
            size: self.size.try_into()?,
        };
        let outcomes = scenario::through_mirrors(&jobs, packages).await;

        let mut table = Table::new(HEADINGS);
        let (mut rows, mut failed) = (Vec::new(), Vec::new());
        for (job, outcome) in jobs.iter().zip(outcomes) {
            let (client, first, second) =
                (outcome.client, outcome.first_bytes, outcome.second_bytes);
            let percent = 100.0 * second as f64 / first as f64;
            let locks = scenario::lock_files(job, packages).await;
            let is_same_lock = locks.map(|[direct, intercepted]| direct == intercepted);
            let survives = outcome
                .outage_failure
                .inspect(|log| eprintln!("{log}"))
                .is_none();
            if percent >= 1.0 || !survives || is_same_lock == Some(false) {
                failed.push(client);
            }
            table.row([
                client,
                &first.to_string(),
                &second.to_string(),
                &format!("{percent:.3}%"),
                if survives { "succeeds" } else { "FAILS" },
                is_same_lock.map_or("-", |same| if same { "same" } else { "DIFFERS" }),
            ]);
            rows.push(json!({
                "client": client,
                "first_bytes": first,
                "second_bytes": second,
                "survives_outage": survives,
                "same_lock_file": is_same_lock,
            }));
        }
        if options.json {
            print_json(&rows)
        } else {
            print(table)
        }?;
        ensure!(failed.is_empty(), "missed a target: {}", failed.join(", "));
        Ok(())
    }
}

const HEADINGS: [&str; 6] = [
    "client",
    "first run, bytes",
    "second run, bytes",
    "second / first",
    "upstreams stopped",
    "intercepted lock file",
];
