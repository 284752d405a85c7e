//! The commands for self-certifying names, and the arguments that they share.

mod get;
mod grant;
mod keygen;
mod publish;
mod register;
mod resolver;

use std::convert::Infallible;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use anyhow::{Context, anyhow};
use jiff::{SignedDuration, Timestamp};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::level_filters::LevelFilter;

use super::process::{raise_descriptor_limit, start_logging};
use crate::config::ProxyConfig;
use crate::config::units::Span;
use crate::signed::NameClient;
use crate::signed::wire::{Grant, Label, Signer, SigningKey};

#[derive(clap::Subcommand)]
pub enum NamesCommand {
    Keygen(keygen::KeygenArgs),
    Publish(publish::PublishArgs),
    Resolver(resolver::ResolverArgs),
    Get(get::GetArgs),
    Grant(grant::GrantArgs),
    Register(register::RegisterArgs),
}

impl NamesCommand {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Keygen(keygen) => keygen.run(),
            Self::Grant(grant) => grant.run(),
            Self::Publish(publish) => serve(publish.run()),
            Self::Resolver(resolver) => serve(resolver.run()),
            Self::Get(get) => block_on(get.run()),
            Self::Register(register) => block_on(register.run()),
        }
    }
}

/// A signing key, and the grant that lets it sign for a name.
#[derive(clap::Args)]
struct SigningArgs {
    /// The private key, from `farthing keygen`
    #[arg(long, value_name = "FILE")]
    key: PathBuf,

    /// The output of `farthing grant`, if --key is not the name's root key
    #[arg(long, value_name = "FILE", requires = "label")]
    grant: Option<PathBuf>,
}

impl SigningArgs {
    fn signer(&self, label: Option<Label>) -> anyhow::Result<Signer> {
        let grant = self.grant.as_deref().map(read_grant).transpose()?;
        let signer = Signer::new(read_key(&self.key)?, grant, label)?;
        signer.check(Timestamp::now())?;
        Ok(signer)
    }
}

fn read_key(path: &Path) -> anyhow::Result<SigningKey> {
    let read = || anyhow::Ok(SigningKey::from_pem(&std::fs::read(path)?)?);
    read().with_context(|| format!("cannot use the key {}", path.display()))
}

fn read_grant(path: &Path) -> anyhow::Result<Grant> {
    let read = || anyhow::Ok(std::fs::read_to_string(path)?.parse()?);
    read().with_context(|| format!("cannot use the grant {}", path.display()))
}

/// How long a signature or a record lasts.
fn parse_validity(text: &str) -> Result<SignedDuration, String> {
    let Span(span) = Span::from_str(text).map_err(|error| error.to_string())?;
    match span.as_secs() {
        seconds @ 1..=MAX_VALIDITY_SECS => Ok(SignedDuration::from_secs(seconds as i64)),
        _ => Err("use a time from 1s to 400d".to_owned()),
    }
}

fn client(config: ProxyConfig) -> anyhow::Result<NameClient> {
    NameClient::standalone(config).map_err(|error| anyhow!(error))
}

async fn listen(address: SocketAddr) -> anyhow::Result<TcpListener> {
    let listener = TcpListener::bind(address).await;
    listener.with_context(|| format!("cannot listen on {address}"))
}

/// Runs `server` until SIGTERM or SIGINT. Draining is unnecessary: there is no unsaved state, and
/// an interrupted download resumes from another mirror.
async fn until_signal(server: impl Future<Output = Infallible>) -> anyhow::Result<()> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::select! {
        never = server => match never {},
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    }
}

fn serve(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    start_logging(LevelFilter::INFO);
    raise_descriptor_limit();
    block_on(command)
}

fn block_on(command: impl Future<Output = anyhow::Result<()>>) -> anyhow::Result<()> {
    let runtime = tokio::runtime::Runtime::new()?;
    let outcome = runtime.block_on(command);
    // A large file may still be being hashed.
    runtime.shutdown_background();
    outcome
}

const MAX_VALIDITY_SECS: u64 = 400 * 24 * 3600;
