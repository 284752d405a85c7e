//! `farthing init`

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::output::print;

/// Write a commented config to start from
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing init ci
  farthing init remote-site --output ship.toml")]
pub struct InitArgs {
    /// What the proxy is for
    case: UseCase,
    /// The file to write, or - for standard output. An existing file is never replaced
    #[arg(long, short, value_name = "FILE", default_value = "farthing.toml")]
    output: PathBuf,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum UseCase {
    /// A mirror of packages and container images for a CI fleet
    Ci,
    /// A cache for the readers of a bucket that charges for egress
    ObjectStore,
    /// A forward proxy for a site on a satellite plan, with a mobile fall-back
    RemoteSite,
    /// A reverse proxy for your own application and its media
    ReverseProxy,
    /// Three priced origins on one machine, as in the papers
    Lab,
}

impl InitArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let config = self.case.config();
        if self.output == Path::new("-") {
            return print(config);
        }
        let file = self.output.display();
        match File::create_new(&self.output).and_then(|mut new| new.write_all(config.as_bytes())) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!("{file} exists; name another file with --output")
            }
            outcome => outcome.with_context(|| format!("cannot write {file}"))?,
        }
        print(format_args!(
            "Wrote {file}. Put in your own hosts and prices, then:\n  \
             farthing check {file}\n  \
             farthing serve --config {file}"
        ))
    }
}

impl UseCase {
    fn config(self) -> &'static str {
        match self {
            Self::Ci => include_str!("../../config/ci.toml"),
            Self::ObjectStore => include_str!("../../config/object-store.toml"),
            Self::RemoteSite => include_str!("../../config/remote-site.toml"),
            Self::ReverseProxy => include_str!("../../config/reverse-proxy.toml"),
            Self::Lab => include_str!("../../config/lab.toml"),
        }
    }
}
