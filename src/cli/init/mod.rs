//! `farthing init`

mod ci;
mod deltas;
mod upstreams;

use std::fs::File;
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};

use super::output::print;
use crate::certs::ServerHost;

/// Write a commented config to start from
#[derive(clap::Args)]
#[command(after_help = "Examples:
  farthing init ci
  farthing init remote-site --output ship.toml
  farthing init deltas --far shore.example")]
pub struct InitArgs {
    /// What the proxy is for
    case: UseCase,
    /// The file to write, or - for standard output. An existing file is never replaced
    #[arg(long, short, value_name = "FILE", default_value = "farthing.toml")]
    output: PathBuf,
    /// For `deltas`: the host name or IP address at which the near end reaches the far end
    #[arg(long, value_name = "HOST", default_value = "far.example")]
    far: ServerHost,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum UseCase {
    /// One address for a CI fleet's downloads, from the registries that this machine uses
    Ci,
    /// A cache for the readers of a bucket that charges for egress
    ObjectStore,
    /// A forward proxy for a site on a satellite plan, with a mobile fall-back
    RemoteSite,
    /// A reverse proxy for your own application and its media
    ReverseProxy,
    /// Three priced origins on one machine, as in the papers
    Lab,
    /// Both ends of a priced link, which upgrades cross as deltas
    Deltas,
}

impl InitArgs {
    pub fn run(self) -> anyhow::Result<()> {
        let config = match self.case {
            UseCase::Ci => return ci::write(&self.output),
            UseCase::ObjectStore => include_str!("../../../config/object-store.toml"),
            UseCase::RemoteSite => include_str!("../../../config/remote-site.toml"),
            UseCase::ReverseProxy => include_str!("../../../config/reverse-proxy.toml"),
            UseCase::Lab => include_str!("../../../config/lab.toml"),
            UseCase::Deltas => return deltas::write(&self.output, self.far),
        };
        if self.output == Path::new("-") {
            return print(config);
        }
        write_new(&self.output, config, 0o666)?;
        let file = self.output.display();
        print(format_args!(
            "Wrote {file}. Put in your own hosts and prices, then:\n  \
             farthing check {file}\n  \
             farthing serve --config {file}"
        ))
    }
}

fn write_new(path: &Path, config: &str, mode: u32) -> anyhow::Result<()> {
    let created = File::options()
        .write(true)
        .create_new(true)
        .mode(mode)
        .open(path);
    let file = path.display();
    match created.and_then(|mut new| new.write_all(config.as_bytes())) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => {
            bail!("{file} exists; name another file with --output")
        }
        outcome => outcome.with_context(|| format!("cannot write {file}")),
    }
}
