//! `farthing sim`: runs policies on a simulated or recorded workload.

mod options;
mod papers;
mod summary;
mod trace;
mod zipf;

/// Compare policies on simulated or recorded traffic
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing sim zipf --policy lru,coa,coa-learned
  farthing sim trace week.csv.gz --cache 10GiB --prices 0,1,10
  farthing sim papers policies")]
pub struct SimArgs {
    #[command(subcommand)]
    workload: SimCommand,
}

#[derive(clap::Subcommand)]
enum SimCommand {
    Zipf(zipf::ZipfArgs),
    Trace(trace::TraceArgs),
    Papers(papers::PapersArgs),
}

impl SimArgs {
    pub fn run(self) -> anyhow::Result<()> {
        match self.workload {
            SimCommand::Zipf(zipf) => zipf.run(),
            SimCommand::Trace(replay) => replay.run(),
            SimCommand::Papers(papers) => papers.run(),
        }
    }
}
