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
pub struct Sim {
    #[command(subcommand)]
    workload: Workload,
}

#[derive(clap::Subcommand)]
enum Workload {
    Zipf(zipf::Zipf),
    Trace(trace::Replay),
    Papers(papers::Papers),
}

impl Sim {
    pub fn run(self) -> anyhow::Result<()> {
        match self.workload {
            Workload::Zipf(zipf) => zipf.run(),
            Workload::Trace(replay) => replay.run(),
            Workload::Papers(papers) => papers.run(),
        }
    }
}
