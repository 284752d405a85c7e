//! Arguments and printing: one file for each command.
//!
//! Results go to standard output; logs and progress go to standard error. The exit status is 0 on
//! success, 1 on failure and 2 on a usage error.

mod admin;
mod allocator;
mod bill;
mod cert;
mod check;
mod demo;
mod env;
mod explain;
mod generate;
mod init;
mod names;
pub mod output;
#[cfg(feature = "lab")]
mod plan;
mod prefetch;
mod process;
mod progress;
mod purge;
mod serve;
mod signals;
#[cfg(feature = "lab")]
mod sim;
mod systemd;
#[cfg(test)]
mod tests;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// The entry point of the `farthing` command: parses the arguments and runs the subcommand.
pub fn run() -> ExitCode {
    let Cli { command, serve } = Cli::parse();
    match command.unwrap_or(Command::Serve(serve)).run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("farthing: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// An HTTP caching proxy that knows what each byte costs.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true)]
#[command(after_help = "With no command, farthing runs `serve`.

Examples:
  farthing demo
  farthing init ci
  farthing serve --config farthing.toml
  farthing bill")]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    // `serve` is the default command.
    #[command(flatten)]
    serve: serve::ServeArgs,
}

#[derive(Subcommand)]
enum Command {
    Serve(serve::ServeArgs),
    Demo(demo::DemoArgs),
    Init(init::InitArgs),
    Env(env::EnvArgs),
    Explain(explain::ExplainArgs),
    Purge(purge::PurgeArgs),
    Prefetch(prefetch::PrefetchArgs),
    Bill(bill::BillArgs),
    Check(check::CheckArgs),
    Cert(cert::CertArgs),
    #[command(flatten)]
    Names(names::NamesCommand),
    #[cfg(feature = "lab")]
    Plan(plan::PlanArgs),
    #[cfg(feature = "lab")]
    Sim(sim::SimArgs),
    Generate(generate::GenerateArgs),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(serve) => serve.run(),
            Self::Demo(demo) => demo.run(),
            Self::Init(init) => init.run(),
            Self::Env(env) => env.run(),
            Self::Explain(explain) => explain.run(),
            Self::Purge(purge) => purge.run(),
            Self::Prefetch(prefetch) => prefetch.run(),
            Self::Bill(bill) => bill.run(),
            Self::Check(check) => check.run(),
            Self::Cert(cert) => cert.run(),
            Self::Names(names) => names.run(),
            #[cfg(feature = "lab")]
            Self::Plan(plan) => plan.run(),
            #[cfg(feature = "lab")]
            Self::Sim(sim) => sim.run(),
            Self::Generate(generate) => generate.run(),
        }
    }
}
