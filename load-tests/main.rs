//! Benchmarks farthing against other caches on loopback. docs/benchmarks.md gives the method.

mod chaos;
mod cluster;
mod cores;
mod deltas;
mod disk;
mod fleet;
#[path = "../integration/fleet/scenario/mod.rs"]
pub mod fleet_scenario;
#[path = "../integration/harness/mod.rs"]
pub mod harness;
mod names;
mod oha;
mod process;
mod proxies;
mod replay;
mod server;
mod sim;
mod speed;
mod teams;
mod trace;
mod tunnels;
mod workload;

use std::path::PathBuf;

use clap::{Parser, Subcommand};

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    // Cargo passes this flag, except under `cargo test`, whose build is not suitable for measuring.
    let (flags, rest): (Vec<_>, Vec<_>) = std::env::args_os().partition(|word| word == "--bench");
    if flags.is_empty() {
        eprintln!("The load tests run under `cargo bench`.");
        return Ok(());
    }
    let BenchArgs {
        command,
        speed,
        options,
    } = BenchArgs::parse_from(rest);
    match command {
        None => speed.run(&options).await,
        Some(Command::Cluster(cluster)) => cluster.run(&options).await,
        Some(Command::Memory(memory)) => memory.run(&options).await,
        Some(Command::Soak(soak)) => soak.run(&options).await,
        Some(Command::Cores(cores)) => cores.run(&options).await,
        Some(Command::Deltas(deltas)) => deltas.run(&options).await,
        Some(Command::Disk(disk)) => disk.run(&options).await,
        Some(Command::Fleet(fleet)) => fleet.run(&options).await,
        Some(Command::Names(names)) => names.run(&options).await,
        Some(Command::Replay(replay)) => replay.run(&options).await,
        Some(Command::Teams(teams)) => teams.run(&options).await,
        Some(Command::Sim(sim)) => sim.run(&options),
    }
}

/// Measures the speed of farthing and of other caches, in interleaved rounds.
#[derive(Parser)]
#[command(
    bin_name = "cargo bench --",
    args_conflicts_with_subcommands = true,
    after_help = "Example:\n  cargo bench -- --workloads hot --rounds 3"
)]
struct BenchArgs {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    speed: speed::SpeedArgs,
    #[command(flatten)]
    options: Options,
}

#[derive(Subcommand)]
enum Command {
    Replay(replay::ReplayArgs),
    Cluster(cluster::ClusterArgs),
    Cores(cores::CoresArgs),
    Memory(chaos::MemoryArgs),
    Soak(chaos::SoakArgs),
    Deltas(deltas::DeltasArgs),
    Disk(disk::DiskArgs),
    Fleet(fleet::FleetArgs),
    Names(names::NamesArgs),
    Teams(teams::TeamsArgs),
    Sim(sim::SimArgs),
}

#[derive(clap::Args)]
struct Options {
    /// The farthing binary to measure [default: the one just built]
    #[arg(long, global = true, value_name = "BINARY", hide_default_value = true)]
    #[arg(default_value = env!("CARGO_BIN_EXE_farthing"))]
    farthing: PathBuf,
    /// Print JSON
    #[arg(long, global = true)]
    json: bool,
}
