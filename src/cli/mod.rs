//! Arguments and printing: one file for each command.
//!
//! Results go to standard output; logs and progress go to standard error.
//! The exit status is 0 on success, 1 on failure and 2 on a wrong call.

mod cert;
mod check;
pub mod output;
#[cfg(feature = "lab")]
mod plan;
#[cfg(feature = "lab")]
mod sim;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

/// Runs the command that the process's arguments name.
pub fn run() -> ExitCode {
    match Arguments::parse().command.run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format_args!("farthing: {error:#}"));
            ExitCode::FAILURE
        }
    }
}

/// An HTTP caching proxy that knows what each byte costs.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    Check(check::Check),
    Cert(cert::Cert),
    #[cfg(feature = "lab")]
    Plan(plan::Plan),
    #[cfg(feature = "lab")]
    Sim(sim::Sim),
}

impl Command {
    fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Check(check) => check.run(),
            Self::Cert(cert) => cert.run(),
            #[cfg(feature = "lab")]
            Self::Plan(plan) => plan.run(),
            #[cfg(feature = "lab")]
            Self::Sim(sim) => sim.run(),
        }
    }
}
